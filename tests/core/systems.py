"""Plants for tests, their simulation, and a dense least-squares oracle."""

import numpy as np
import scipy.linalg
import scipy.signal

from tieline import Plant

FAMILIES = (
    "full_feedthrough",
    "no_feedthrough",
    "partial_feedthrough",
    "long_delay",
    "tall_with_zeros",
    "repeated_zero",
    "complex_zeros",
    "unstable",
    "singular",
    "non_minimal",
)


def random_plant(family, seed, **keys):
    """A minimum-phase core behind an input filter that brings the family's zeros and delays."""
    rng = np.random.default_rng([FAMILIES.index(family), seed])
    n, m = 4, 2
    p = m + (2 if family == "tall_with_zeros" else seed % 2)
    C, H = rng.normal(size=(p, n)), np.linalg.qr(rng.normal(size=(p, m)))[0]
    G = 0.3 * rng.normal(size=(n, m))
    A = _with_radius(rng, n, 0.7) + G @ H.T @ C
    A *= min(1, 0.8 / np.abs(np.linalg.eigvals(A)).max())
    if family == "unstable":
        A, G, C = scipy.linalg.block_diag(A, 1.02), np.vstack([G, 0.6 * H[:1]]), np.hstack([C, np.eye(p, 1)])
    system = (A, G, C, H)
    for numerators in _input_filters(family, rng):
        system = _after(system, numerators, rng)
    A, G, C, H = system
    if family == "non_minimal":
        size = len(A)
        A = scipy.linalg.block_diag(A, 0.6, -0.4)
        A[size, :size], A[:size, size + 1] = rng.normal(size=(2, size))
        G = np.vstack([G, rng.normal(size=m), np.zeros(m)])
        C = np.column_stack([C, np.zeros(p), rng.normal(size=p)])
    turn = np.linalg.qr(rng.normal(size=A.shape))[0]
    noise = rng.normal(size=(p, p))
    document = {"A": turn.T @ A @ turn, "G": turn.T @ G, "C": C @ turn, "H": H}
    return Plant.from_dict(document | {"Q": 1e-3, "R": 1e-3 * (np.eye(p) + noise @ noise.T)} | keys)


def _input_filters(family, rng):
    """Stages of FIR filters, one polynomial in 1/z per input."""
    zero = rng.choice([-1, 1]) * rng.uniform(1.4, 2.5)
    unstable, pair, delay, same = (
        [1, -zero],
        [1, -2 * 1.5 * np.cos(rng.uniform(0.5, 2.5)), 1.5**2],
        [0, 1],
        [1],
    )
    return {
        "no_feedthrough": [(delay, delay), (unstable, same)],
        "partial_feedthrough": [(delay, same), (same, unstable)],
        "long_delay": [([0, 0, 0, 1], delay), (unstable, delay)],
        "repeated_zero": [(np.convolve(unstable, unstable), unstable)],
        "complex_zeros": [(pair, same), (same, unstable)],
        "tall_with_zeros": [(pair, delay)],
        "singular": [([1, 0, 0], unstable)],
    }.get(family, [(unstable, same)])


def _after(system, numerators, rng):
    stages = []
    for taps in numerators:
        taps, order = np.array(taps) / np.linalg.norm(taps), len(taps) - 1
        stages.append((np.eye(order, k=-1), np.eye(order, 1), taps[None, 1:], taps[None, :1]))
    a, g, c, h = (scipy.linalg.block_diag(*parts) for parts in zip(*stages, strict=True))
    mix = np.linalg.qr(rng.normal(size=h.shape))[0]
    A, G, C, H = system
    return (
        np.block([[A, G @ c], [np.zeros((len(a), len(A))), a]]),
        np.vstack([G @ h, g]) @ mix,
        np.hstack([C, H @ c]),
        H @ h @ mix,
    )


def _with_radius(rng, n, radius):
    matrix = rng.normal(size=(n, n))
    return matrix * radius / np.abs(np.linalg.eigvals(matrix)).max()


def changed(plant, **keys):
    return Plant.from_dict(plant.to_dict() | keys)


def rescaled(plant, states, outputs):
    """The same plant for x * states and y * outputs."""
    return changed(
        plant,
        A=plant.A * states[:, None] / states,
        G=plant.G * states[:, None],
        C=plant.C * outputs[:, None] / states,
        H=plant.H * outputs[:, None],
        Q=plant.Q * np.outer(states, states),
        R=plant.R * np.outer(outputs, outputs),
    )


def response(A, G, C, H, z):
    return H + C @ np.linalg.solve(z * np.eye(len(A)) - A, G)


def simulate(plant, d, seed=0, u=None, noise=1.0):
    """The states and outputs for deviations d and u, from rest."""
    rng, count, n = np.random.default_rng(seed), len(d), len(plant.A)
    u = np.zeros((count, len(plant.known_inputs))) if u is None else u
    drive = d @ plant.G.T + u @ plant.B.T
    if n:
        drive += noise * rng.multivariate_normal(np.zeros(n), plant.Q, count)
    x = np.zeros((count, n))
    for t in range(1, count):
        x[t] = plant.A @ x[t - 1] + drive[t - 1]
    v = noise * rng.multivariate_normal(np.zeros(len(plant.R)), plant.R, count)
    return x, x @ plant.C.T + d @ plant.H.T + u @ plant.D.T + v


def coloured(kind, count, inputs, seed=0):
    """An input of unit RMS: white, low-pass, or resonant at a twentieth of the frame rate."""
    poles = {"white": [1], "low_pass": [1, -0.98], "resonant": [1, -2 * 0.97 * np.cos(0.1 * np.pi), 0.97**2]}
    d = scipy.signal.lfilter(
        [1], poles[kind], np.random.default_rng([7, seed]).normal(size=(count, inputs)), 0
    )
    return d / d.std(axis=0)


def least_squares(plant, y, *, variance=None, step=None):
    """The likeliest x and d for all of y at once, with d white of `variance` or a walk of `step`."""
    (n, m), count = plant.G.shape, len(y)
    width = n + m
    process = np.linalg.inv(np.linalg.cholesky(plant.Q))
    rows, targets = [], []

    def require(t, weights, target=None):
        row = np.zeros((len(weights), count * width))
        row[:, t * width : t * width + weights.shape[1]] = weights
        rows.append(row)
        targets.append(np.zeros(len(weights)) if target is None else target)

    require(0, np.eye(width) / np.sqrt(variance or 1))
    pick_d = np.eye(width)[n:] / plant.input_scale[:, None]
    for t, frame in enumerate(y):
        if (seen := np.isfinite(frame)).any():
            whiten = np.linalg.inv(np.linalg.cholesky(plant.R[np.ix_(seen, seen)]))
            require(t, whiten @ np.hstack([plant.C, plant.H])[seen], whiten @ frame[seen])
        if variance:
            require(t, pick_d / np.sqrt(variance))
        if t + 1 < count:
            require(t, process @ np.hstack([plant.A, plant.G, -np.eye(n)]))
            if step:
                require(t, np.hstack([pick_d, -pick_d]) / step)
    solution = scipy.linalg.lstsq(np.vstack(rows), np.concatenate(targets), lapack_driver="gelsy")[0]
    return np.hsplit(solution.reshape(count, width), [n])


def quadruple_tank(valves, **keys):
    """Johansson, IEEE TCST 8(3), 2000. It has an unstable zero when the two valves sum to less than 1."""
    (first, second), area, time = valves, np.array([28, 32, 28, 32]), np.array([63, 91, 39, 56])
    A = np.diag(-1 / time)
    A[0, 2], A[1, 3] = 1 / time[2], 1 / time[3]
    G = np.array([[first, 0], [0, second], [0, 1 - second], [1 - first, 0]]) * [3.14, 3.29] / area[:, None]
    document = {"A": A, "G": G, "C": 0.5 * np.eye(2, 4), "Q": 1e-6, "R": 1e-4, "time": "continuous", "dt": 5}
    return Plant.from_dict(document | keys)
