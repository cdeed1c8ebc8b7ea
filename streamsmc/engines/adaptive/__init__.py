"""What `sensor` and `track` share: a trend with outliers and jumps that tunes itself.

`survey` measures a stream without a model, and `bank` finds the noise and drift that predict it
best. `tuner` turns both into each step's inputs to a conditionally linear model, `trend`;
`opening` does so for a stream's first readings, and `engine` runs the model. A reading is a complex
number, so one axis and two share all the code.
"""
