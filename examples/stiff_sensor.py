"""A stiff model needs no settings: a sensor that lags cB by 0.001 min, in a batch of 250 min."""

import gdsoc_jax as gd

stiff, plain = gd.processes.lagged_fed_batch(), gd.processes.fed_batch()
scenarios = gd.sample(plain, {"k1": 0.1, "k2": 0.1}, n=20)
with_lag, without = gd.optimize(stiff, scenarios), gd.optimize(plain, scenarios)

print(f"solver with the lag: {with_lag.solver}; without it: {without.solver}")
print(f"optimal costs differ by {abs(with_lag.cost / without.cost - 1).max():.0e}")
