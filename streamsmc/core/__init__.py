"""What every engine shares, whatever its method.

An engine filters a step at a time and can smooth the recent past (`engine`). The `window` drives
it along a stream and makes estimates final once their lag has passed (`lags`). Readings come in as
rows of `steps`, go out as `estimates`, and the state in between is stored by `snapshots`.
"""
