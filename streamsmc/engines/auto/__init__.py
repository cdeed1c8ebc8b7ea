"""What `method="auto"` adds to the engines that it chooses among.

Particles can describe any posterior, but fail where the process noise is small beside it. The
Gaussian smoother does not mind that, but fails where the posterior has several modes. `handover`
runs the first, and answers with the second while the particles fail and it forecasts as well.
"""
