"""The logit engine: logit demand, its inversion with implicit derivatives, and Bertrand supply."""
