"""The paper's closed forms and estimators, on one-shot estimates without noise."""
