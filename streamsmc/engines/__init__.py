"""The estimators: one package for each method, all behind `core.engine.Engine`.

`selection` says which of them runs a model.
"""
