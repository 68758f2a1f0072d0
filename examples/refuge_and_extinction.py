"""Which refuge gives the predator the least risk of extinction, and is that where it is stable?"""

import matplotlib.pyplot as plt
import numpy as np

import ensemble as en

# The README's model. Good and bad years change each species' growth rate, independently.
model = en.parse("""
    eaten = a*(1-m)*prey*predator/(1 + (1-m)*prey)
    prey' = prey*(1 - prey/K) - eaten + s*prey*w1
    predator' = eaten - d*predator + s*predator*w2
    wiener w1, w2
    par a=1, m=0.2, K=6, d=0.5, s=0.35
    init prey=1, predator=0.5
""")
extinction = {"t": 100.0, "below": {"predator": 0.01}}


def plane(refuges, attack_rates):
    return en.grid(m=np.linspace(0, 0.95, refuges), a=np.linspace(0.4, 2, attack_rates))


# These sizes keep the run short. For a paper, use finer grids and 10,000 replicates.
stability = en.stability_map(model, plane(191, 81))
risks = en.risk(model, plane(14, 9), replicates=40, **extinction)
along = en.risk(model, en.grid(m=np.linspace(0.3, 0.85, 12)), replicates=600, **extinction)

line = stability.sel(a=1, method="nearest")
stable = line.m.where(line.regime == en.Regime.COEXISTENCE, drop=True).values
risk = along.sel(state="predator")
best = risk.isel(m=risk.probability.argmin("m"))
as_good = risk.m.where(risk.probability_low <= best.probability_high, drop=True).values
print(f"At a = 1, coexistence is stable for m from {stable[0]:.2f} to {stable[-1]:.2f}.")
print(
    f"The risk is least at m = {best.m.item():.2f}, where it is {best.probability.item():.3f}. "
    f"The intervals of m from {as_good[0]:.2f} to {as_good[-1]:.2f} overlap with its own."
)
print("     m   risk  stable")
for value, probability in zip(risk.m.values, risk.probability.values, strict=True):
    print(f"{value:6.2f} {probability:6.3f}  {'yes' if stable[0] <= value <= stable[-1] else 'no'}")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(15, 4.8), layout="constrained")
en.plot.regimes(stability, ax=left)
en.plot.field(risks, ax=middle)
right.axvspan(stable[0], stable[-1], color="0.9", zorder=0, label="Stable coexistence")
en.plot.field(along, ax=right)
for ax, title in (left, "Without noise"), (middle, "With noise"), (right, "With noise, at a = 1"):
    ax.set_title(title)
figure.savefig("refuge_and_extinction.png")
