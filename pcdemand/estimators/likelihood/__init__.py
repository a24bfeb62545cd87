"""Maximum likelihood for shares and prices, with static or forward-looking consumers."""
