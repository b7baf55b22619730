"""The nested-exchangeable model in JAGS, with its glm module, through the `jags` command."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

MODEL = """model {{
  for (i in 1:length(y)) {{
    eta[i] <- intercept + effect * treatment[i] + time[period[i]] + a[cluster[i]] + b[cluster[i], period[i]] {age}
    y[i] ~ {outcome}
  }}
  for (k in 1:max(cluster)) {{
    a[k] ~ dnorm(0, pow(sd_a, -2))
    for (j in 1:max(period)) {{ b[k, j] ~ dnorm(0, pow(sd_b, -2)) }}
  }}
  time[1] <- 0
  for (j in 2:max(period)) {{ time[j] ~ dnorm(0, 0.01) }}
  intercept ~ dnorm(0, 0.01)
  effect ~ dnorm(0, 0.01)
  slope ~ dnorm(0, 0.01)
  sd_a ~ dnorm(0, 4) T(0,)
  sd_b ~ dnorm(0, 4) T(0,)
  sd ~ dnorm(0, 0.25) T(0,)
  {more}
}}"""
SCRIPT = """load glm
model in "model.bug"
data in "data.R"
compile, nchains(1)
parameters in "start.R"
initialize
adapt {warm}
update {warm}
monitor effect
update {draws}
coda *
"""
START = '".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- 1\nsd_a <- 0.2\nsd_b <- 0.2\nsd <- 1\n'


def priors(is_binary, by_person):
    """The same, as stepwedge takes them."""
    found = dict.fromkeys(["Intercept", "treatment", "time", *["age"] * by_person], stats.norm(0, 10))
    found |= dict.fromkeys(["sd(cluster)", "sd(cluster_period)"], stats.halfnorm(scale=0.5))
    return found if is_binary else found | {"sd(residual)": stats.halfnorm(scale=2)}


def effective_number(chain):
    """By Geyer's (1992) initial monotone sequence."""
    spectrum = np.abs(np.fft.rfft(chain - chain.mean(), 2 * len(chain))) ** 2
    covariances = np.fft.irfft(spectrum)[: len(chain) // 2 * 2]
    pairs = np.minimum.accumulate(covariances.reshape(-1, 2).sum(axis=1) / covariances[0])
    return len(chain) / (2 * pairs[pairs > 0].sum() - 1)


def sample(data, is_binary, by_person, draws):
    """The CPU seconds of the draws, less compiling and warming up, and the effect's chain. Totals have no age."""
    data, keys = data.assign(y=data.event if is_binary else data.y), ["cluster", "period", "treatment"]
    if by_person:
        values, more = dict(data[[*keys, "y", "age"]].items()), ""
        outcome = "dbern(ilogit(eta[i]))" if is_binary else "dnorm(eta[i], pow(sd, -2))"
    else:
        cells = data.groupby(keys).y
        values = dict(cells.agg(y="sum" if is_binary else "mean", n="size").reset_index().items())
        outcome, more = "dbin(ilogit(eta[i]), n[i])", ""
        if not is_binary:
            values["squares"] = [((data.y - cells.transform("mean")) ** 2).sum()]
            outcome = "dnorm(eta[i], n[i] * pow(sd, -2))"
            more = "squares ~ dgamma((sum(n) - length(n)) / 2, pow(sd, -2) / 2)"
    files = {
        "model.bug": MODEL.format(age="+ slope * age[i]" if by_person else "", outcome=outcome, more=more),
        "data.R": "".join(f'"{name}" <- c({", ".join(map(str, each))})\n' for name, each in values.items()),
        "start.R": START,
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text)
        seconds = []
        for count in (1, 1 + draws):
            Path(folder, "script").write_text(SCRIPT.format(warm=draws // 20, draws=count))
            before = sum(os.times()[2:4])
            subprocess.run(["jags", "script"], cwd=folder, capture_output=True, check=True)
            seconds.append(sum(os.times()[2:4]) - before)
        return seconds[1] - seconds[0], np.loadtxt(Path(folder, "CODAchain1.txt"))[1:, 1]
