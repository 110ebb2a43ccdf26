"""The library: the method, the galleries and the models. It knows nothing of Ray or HTTP."""
