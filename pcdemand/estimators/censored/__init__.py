"""``Tobit`` and ``CensoredQuantile``: regressions of mean utility in which a zero share is a censored row."""
