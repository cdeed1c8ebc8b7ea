"""The iterated sigma-point smoother, for any `@smc.model` whose state is real-valued.

Each of the model's laws is replaced by the linear Gaussian law that fits it best where the state
probably is (`regression`), and the Kalman filter and Rauch-Tung-Striebel smoother run on the result
(`recursions`). As later readings show better where the state was, the recent laws are fitted again
(`iteration`). This is posterior linearisation (Garcia-Fernandez, Svensson and Sarkka, 2017). It is
exact for a linear Gaussian model, and wrong for a posterior with several modes. A `mixture` of
such smoothers follows those modes that come from a wide initial law.
"""
