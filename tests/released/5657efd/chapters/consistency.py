# ---
# jupyter:
#   jupytext:
#     formats: ipynb,py:percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # When a linear model is exact
#
# Under which conditions is the target *exactly* a linear function of the vectorised covariances?
# The paper's three propositions pair each link with an embedding. We prove them, check every step,
# and then break their assumptions. The chapter runs in a few seconds.

# %% tags=["parameters"]
n_subjects: int = 100  # people to simulate, N
n_channels: int = 5  # sensors, P
n_sources: int = 2  # sources, Q
seed: int = 0  # of the simulation

# %%
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import seaborn as sns
from scipy.linalg import block_diag

import manifoldreg as mr
from manifoldreg import plotting
from manifoldreg.geometry import geometric, wasserstein
from manifoldreg.geometry.matrices import inverse_sqrt, logm, sqrtm, upper
from manifoldreg.simulation.generative import remove_directions, simulate_covariances

plotting.use_style()
simulate = partial(simulate_covariances, n_subjects, n_channels, n_sources, seed=seed)
sources, noise = slice(0, n_sources), slice(n_sources, None)

# %% [markdown]
# Throughout, $C_i = A E_i A^\top$ has full rank, $E_i$ is block diagonal as in
# {prf:ref}`lemma-covariance`, and $y_i = \sum_j \alpha_j f(p_{ij})$. "Linear" allows an intercept.
# Each proof finds the weights, and `same` checks a step to nine digits.
#
# One fact is used twice: for symmetric $M$,
# $\; u^\top M u = \operatorname{Upper}(u u^\top) \cdot \operatorname{Upper}(M)$, because
# $\operatorname{Upper}$ keeps inner products.


# %%
def same(found: np.ndarray, expected: np.ndarray) -> bool:
    return np.linalg.norm(found - expected) < 1e-9 * np.linalg.norm(expected)


# %% [markdown]
# ## Power itself: the Euclidean embedding
#
# :::{prf:proposition} Euclidean vectorisation
# :label: proposition-euclidean
#
# If $f(p) = p$, then $y_i$ is linear in $\operatorname{Upper}(C_i)$.
# :::
#
# :::{prf:proof}
# Let $w_j^\top$ be row $j$ of $A^{-1}$.
#
# 1. From $E_i = A^{-1} C_i A^{-\top}$ we read $p_{ij} = w_j^\top C_i w_j$.
# 2. So $y_i = \beta \cdot \operatorname{Upper}(C_i)$ with
#    $\beta = \operatorname{Upper}\big( \sum_j \alpha_j w_j w_j^\top \big)$, the same for everyone.
# :::

# %%
data = simulate(link="identity", mixing_distance=3)
rows = np.linalg.inv(data.mixing)[sources]
assert same(np.einsum("jp,ipq,jq->ij", rows, data.covariances, rows), data.powers)  # step 1
assert same(upper(data.covariances) @ upper(rows.T * data.weights @ rows), data.target)  # step 2

# %% [markdown]
# ## Log power: the geometric embedding
#
# :::{prf:proposition} Geometric vectorisation
# :label: proposition-geometric
#
# If $f(p) = \log p$, then $y_i$ is linear in $v_i = \operatorname{Upper}(L_i)$, where
# $L_i = \log(\bar C^{-1/2} C_i \bar C^{-1/2})$ and $\bar C$ is the geometric mean.
# :::
#
# :::{prf:proof}
# Let $\bar E$ be the geometric mean of the $E_i$.
#
# 1. $\bar C = A \bar E A^\top$. Mixing keeps all distances ({prf:ref}`lemma-affine`), so it takes
#    the minimiser for the $E_i$ to the minimiser for the $C_i$.
# 2. $\bar E$ is block diagonal, and begins with $\bar p_j = (\prod_i p_{ij})^{1/N}$. Put those
#    numbers and the mean of the noise blocks on a diagonal. The balance condition
#    $\sum_i \log(\bar E^{-1/2} E_i \bar E^{-1/2}) = 0$ then holds block by block, and only the mean
#    satisfies it.
# 3. $U = \bar C^{-1/2} A \bar E^{1/2}$ is orthogonal, as
#    $U U^\top = \bar C^{-1/2} \bar C \bar C^{-1/2} = I$ by step 1.
# 4. Substituting $\bar C^{-1/2} A = U \bar E^{-1/2}$ gives
#    $\bar C^{-1/2} C_i \bar C^{-1/2} = U (\bar E^{-1/2} E_i \bar E^{-1/2}) U^\top$. A rotation
#    passes through the logarithm, so $U^\top L_i U = \log(\bar E^{-1/2} E_i \bar E^{-1/2})$.
# 5. By step 2, entry $(j, j)$ of that matrix is $u_j^\top L_i u_j = \log p_{ij} - \log \bar p_j$.
#    Hence
#
# $$
# y_i = \operatorname{Upper}\Big( \sum_j \alpha_j u_j u_j^\top \Big) \cdot v_i
# + \sum_j \alpha_j \log \bar p_j .
# $$
# :::

# %%
data = simulate(link="log", mixing_distance=3)
mean, latent_mean = geometric.mean(data.covariances), geometric.mean(data.latent)
assert same(mean, data.mixing @ latent_mean @ data.mixing.T)  # step 1

mean_powers = np.exp(np.log(data.powers).mean(axis=0))
noise_mean = geometric.mean(data.latent[:, noise, noise])
assert same(latent_mean, block_diag(np.diag(mean_powers), noise_mean))  # step 2

rotation = inverse_sqrt(mean) @ data.mixing @ sqrtm(latent_mean)
assert same(rotation @ rotation.T, np.eye(n_channels))  # step 3

# %%
logs = logm(geometric.whiten(data.covariances, mean))
assert same(
    rotation.T @ logs @ rotation, logm(geometric.whiten(data.latent, latent_mean))
)  # step 4

weights = upper(rotation[:, sources] * data.weights @ rotation[:, sources].T)
assert same(upper(logs) @ weights + np.log(mean_powers) @ data.weights, data.target)  # step 5

# %% [markdown]
# Whitening by the mean undoes the mixing up to a rotation, and a linear model can learn a rotation.
# After step 2 we used only that $\bar E$ has the block structure. A new person has it too, so the
# same weights predict people who had no part in the mean.
#
# ## Amplitude: the Wasserstein embedding
#
# :::{prf:proposition} Wasserstein vectorisation
# :label: proposition-wasserstein
#
# If $f(p) = \sqrt p$ and $A$ is orthogonal, then $y_i$ is linear in $V_i = Y_i Q_i^* - \bar Y$,
# where $\bar Y$ is a factor of the Wasserstein mean $\bar C$.
# :::
#
# :::{prf:proof}
# Let $\bar E$ be the Wasserstein mean of the $E_i$.
#
# 1. $\bar C = A \bar E A^\top$, since an orthogonal $A$ keeps all distances.
# 2. $\bar E$ is block diagonal, and begins with
#    $\bar p_j = \big( \frac1N \sum_i \sqrt{p_{ij}} \big)^2$. At full rank the mean is the one
#    positive definite solution of $\bar E = \frac1N \sum_i (\bar E^{1/2} E_i \bar E^{1/2})^{1/2}$
#    {cite:p}`bhatia2018`, and that equation can be solved block by block.
# 3. Take the factors $\bar Y = A \bar E^{1/2}$ and $Y_i = A E_i^{1/2}$. Then
#    $\bar Y^\top Y_i = \bar E^{1/2} E_i^{1/2}$ is block diagonal, and its first block is diagonal
#    and positive. So $Q_i^*$ is block diagonal and begins with $I_Q$.
# 4. Column $j \le Q$ of $V_i$ is therefore $a_j (\sqrt{p_{ij}} - \sqrt{\bar p_j})$, where the
#    pattern $a_j$ has unit length. Hence
#
# $$
# y_i = \sum_j \alpha_j\, a_j^\top V_i e_j + \sum_j \alpha_j \sqrt{\bar p_j},
# $$
#
# with $e_j$ the $j$-th unit vector. Another factor $\bar Y O$ of the mean turns every $V_i$ into
# $V_i O$, which is again a linear change.
# :::
#
# (loose-mean)=
# The paper's proof leaves the $1/N$ out of step 2. Its conclusion stands, but its $\bar p_j$ is
# $N^2$ times too large.

# %%
data = simulate(link="sqrt", mixing_distance=3, orthogonal=True)
mean, latent_mean = wasserstein.mean(data.covariances), wasserstein.mean(data.latent)
assert same(mean, data.mixing @ latent_mean @ data.mixing.T)  # step 1

mean_powers = np.sqrt(data.powers).mean(axis=0) ** 2
noise_mean = wasserstein.mean(data.latent[:, noise, noise])
assert same(latent_mean, block_diag(np.diag(mean_powers), noise_mean))  # step 2
print("Diagonal of the mean:", np.diag(latent_mean)[sources].round(4))
print("With 1/N:            ", mean_powers.round(4))
print("Without:             ", (np.sqrt(data.powers).sum(axis=0) ** 2).round())

# %%
centre, factors = data.mixing @ sqrtm(latent_mean), data.mixing @ sqrtm(data.latent)
aligned = wasserstein.align(factors, centre)
assert same(
    np.linalg.solve(factors, aligned)[:, :, sources], np.eye(n_channels)[:, sources]
)  # step 3

amplitudes = np.einsum("pj,ipj->ij", data.mixing[:, sources], (aligned - centre)[:, :, sources])
assert same((amplitudes + np.sqrt(mean_powers)) @ data.weights, data.target)  # step 4

# %% [markdown]
# ## Every link against every embedding
#
# The proofs used $A$. A regression must find the weights without it, and is judged on people it has
# not seen. We divide each cross-validated error by that of chance. The mixing is orthogonal, so all
# three propositions apply.


# %%
def relative_error(X: np.ndarray, y: np.ndarray, method: str) -> float:
    errors = mr.compare_methods(X, y, ["chance", method]).scores.groupby("method")["mae"].mean()
    return errors[method] / errors["chance"]


matches = {"identity": "euclidean", "log": "geometric", "sqrt": "wasserstein"}
table = pd.DataFrame(index=list(matches), columns=list(matches.values()), dtype=float)
for link, match in matches.items():
    data = simulate(link=link, mixing_distance=3, orthogonal=True)
    for embedding in table.columns:
        error = relative_error(data.covariances, data.target, f"identity+{embedding}")
        assert error < 1e-6 if embedding == match else error > 1e-2
        table.loc[link, embedding] = error

# %% tags=["hide-input"]
figure, axes = plt.subplots(figsize=(5.8, 3))
labels, bar = table.map("{:.1e}".format), {"label": "log10 of error / chance"}
sns.heatmap(np.log10(table), annot=labels, fmt="", cmap="Greys", vmax=0, cbar_kws=bar, ax=axes)
axes.set(xlabel="Embedding", ylabel="Link $f$")
plotting.show(figure, "Simulated, without noise. Held-out error as a share of chance error.")

# %% [markdown]
# On the diagonal the error is below a millionth of chance; what is left comes from the smallest
# ridge penalty. Off it, the error is over a hundredth. A wrong embedding still beats chance, since
# all three links rise with power, but it cannot be exact.
#
# ## Breaking the assumptions
#
# We break one assumption at a time, and give each embedding its own link.


# %%
def broken_cases(link: str) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    rng = np.random.default_rng(seed)
    draw = partial(simulate, link=link, mixing_distance=3, orthogonal=True)
    data = draw()
    changed = {
        "nothing": data,
        "A is not orthogonal": draw(orthogonal=False),
        "A differs between people": draw(mixing_noise=0.1),
        "the target is noisy": draw(target_noise=0.2 * data.target.std()),
    }
    cases = {name: (case.covariances, case.target) for name, case in changed.items()}

    coupling = np.tile(np.eye(n_channels), (n_subjects, 1, 1))
    coupling[:, 0, 1] = coupling[:, 1, 0] = rng.uniform(-0.7, 0.7, n_subjects)
    roots = data.mixing @ sqrtm(data.latent)
    samples = roots @ rng.standard_normal((n_subjects, n_channels, 100))
    own_artefacts = data.mixing[:, -1:] + 0.3 * rng.standard_normal((n_subjects, n_channels, 1))
    matrices = {
        "two sources are correlated": roots @ coupling @ roots.mT,
        "only 100 time samples": samples @ samples.mT / 100,
        "one noise direction removed": remove_directions(data.covariances, data.mixing[:, -1:]),
        "each person loses another direction": remove_directions(data.covariances, own_artefacts),
    }
    return cases | {name: (X, data.target) for name, X in matrices.items()}


# %%
methods = {
    "identity": "identity+euclidean",
    "log": "unsupervised+geometric",
    "sqrt": "identity+wasserstein",
}
broken = pd.DataFrame(
    {
        matches[link]: {
            name: relative_error(*case, method) for name, case in broken_cases(link).items()
        }
        for link, method in methods.items()
    }
)
plotting.show_table(broken, "Simulated. Held-out error as a share of chance error.", digits=2)

exact = broken < 1e-6
assert exact.loc[["nothing", "one noise direction removed"]].all(axis=None)
assert exact.loc["A is not orthogonal"].tolist() == [True, True, False]
assert exact.loc["two sources are correlated"].tolist() == [True, False, False]
assert exact.sum(axis=None) == 9 and (broken < 1).all(axis=None)

# %% [markdown]
# - A general mixing costs only the Wasserstein embedding its exactness.
# - Correlated sources spare only the Euclidean one, whose proof never used the zeros of $E_i$.
# - Losing the *same* noise direction in everyone is harmless, once the matrices are projected to
#   full rank.
# - Whatever differs between people and is not in the model, be it the mixing, the sampling error or
#   the cleaning, ends exactness for all three. Each still beats chance.
#
# ## Recap
#
# | link $f$ | embedding | also needs |
# |---|---|---|
# | $p$ | Euclidean | nothing |
# | $\log p$ | geometric | uncorrelated sources, full rank |
# | $\sqrt p$ | Wasserstein | uncorrelated sources, orthogonal $A$ |
#
# ## Exercise
#
# :::{exercise}
# :label: exercise-consistency-reference
#
# Does {prf:ref}`proposition-geometric` hold with the arithmetic mean as the reference? With the
# identity?
# :::
#
# :::{solution} exercise-consistency-reference
# :class: dropdown
#
# The arithmetic mean is $A \big(\frac1N \sum_i E_i\big) A^\top$, and the middle factor has the
# block structure. Steps 3 to 5 go through, so yes. The identity is $A (A^\top A)^{-1} A^\top$, and
# $(A^\top A)^{-1}$ has that structure only if each source's pattern is orthogonal to all other
# columns of $A$. In general, no.
# :::
#
# ## References
#
# - {cite:t}`sabbagh2019`, section 3.1 and the appendix.
