"""What a release stored must open in every later one, and go on as it would have.

A sample, `NAME-1.*`, is state that release 1 wrote. Its pin, `NAME-1.pin.json`, holds what that
release went on to estimate from it. Neither is ever changed. `record.py` makes both.
"""
