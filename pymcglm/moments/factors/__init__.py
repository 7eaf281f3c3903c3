"""The ways to hold and factor the blocks of a batch. `base.py` says what each must give."""
