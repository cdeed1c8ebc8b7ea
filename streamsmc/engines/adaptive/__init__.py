"""The engine of `sensor` and `track`: a switching Kalman filter that learns its stream.

A signal is at rest, calm, lively in one of three ways, or has just jumped or turned; and a reading
may be an excursion that leaves the level alone. `forward` keeps one Kalman filter for each of these
explanations, and merges those that arrive at the same one (Kim, 1994). `backward` follows the
merges in reverse, and `report` turns the surviving explanations into an estimate.

Nothing is set beforehand. `survey` measures the pace and the rounding. Two readings late, when it
is clearer what happened, `hindsight` counts each kind of event, `bank` finds the noise and drift of
calm times, and `excursions` learns which ones are faults, pulses or held values.
For one axis, `patterns` learns the shapes that a level and a slope leave out, and `cycles` tells a
cycle from noise.

A reading is a float, or a complex number for a position, so one axis and two share all the code.
`layout` puts a stream's whole state in one array.
"""
