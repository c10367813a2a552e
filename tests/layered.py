"""A plain NumPy loop over layers, on a box of unit spacing. It shares no arithmetic with the product."""

import numpy as np
from scipy.linalg import expm, hadamard

import weylwalk as ww
from reference import SX, SY, SZ, axes_of, dense, random_sites

FUNCTIONS = {
    name: getattr(np, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "floor", "where")
}
FUNCTIONS |= {"atan2": np.arctan2, "abs": np.abs, "min": np.minimum, "max": np.maximum, "pi": np.pi, "i": 1j}


def hashed(*words):
    """SplitMix64 in Python's integers."""
    state = 0
    for word in words:
        bits = int(word) if word == int(word) else int(np.float64(word).view(np.int64))
        state = ((state ^ bits % 2**64) + 0x9E3779B97F4A7C15) % 2**64
        state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        state = (state ^ state >> 27) * 0x94D049BB133111EB % 2**64
        state ^= state >> 31
    return (state >> 11) / 2**53


class Loop:
    def __init__(self, box, psi, parameters=None, vector_potential=None, seed=0, realisation=0):
        self.x, self.psi, self.t, self.absorbed = np.array(axes_of(box), float), psi.astype(complex), 0, {}
        self._field, self._names = vector_potential, FUNCTIONS | (parameters or {})
        self._names["random"] = np.vectorize(lambda *words: hashed(-1 - seed, realisation, *words))

    def value(self, formula, moved=0):
        x = (self.x.T + moved).T
        names = self._names | dict(zip("xyz", x, strict=False)) | {"t": self.t, "density": self.density}
        return (
            eval(formula, {"__builtins__": {}}, names) + 0 * x[0]
            if isinstance(formula, str)
            else formula + 0 * x[0]
        )

    @property
    def density(self):
        return (np.abs(self.psi) ** 2).sum(axis=0)

    def each(self, formulas):
        return np.array(
            [self.value(f) for f in (formulas if isinstance(formulas, list) else [formulas] * len(self.psi))]
        )

    def _matrix(self, layer, n):
        coin = layer["coin"]
        if "angle" in layer:
            generator = {"rotation": SY, "rx": SX / 2, "ry": SY / 2, "rz": SZ / 2}[coin]
            return np.moveaxis(
                expm(-1j * self.value(layer["angle"])[..., None, None] * generator), (-2, -1), (0, 1)
            )
        named = {
            "hadamard": lambda: hadamard(n) / np.sqrt(n),
            "grover": lambda: 2 / n - np.eye(n),
            "fourier": lambda: np.fft.ifft(np.eye(n), norm="ortho"),
        }
        return np.array(
            [list(map(self.value, row)) for row in (named[coin]() if isinstance(coin, str) else coin)]
        )

    def apply(self, layer):
        if "coin" in layer:
            on = layer.get("on", list(range(len(self.psi))))
            mixed = np.einsum("ab...,b...->a...", self._matrix(layer, len(on)), self.psi[on])
            self.psi[on] = np.where(self.value(layer.get("where", 1)), mixed, self.psi[on])
        elif "shift" in layer:
            for c, d in enumerate(np.array(layer["shift"])):
                phase = sum(
                    step * self.value(a, d / 2) for step, a in zip(d, self._field or (), strict=False)
                )
                self.psi[c] = np.roll(self.psi[c] * np.exp(1j * phase), d, range(len(d)))
        elif "phase" in layer:
            self.psi *= np.exp(-1j * self.each(layer["phase"]))
        else:
            share, name = self.each(layer["absorb"]), layer.get("name", "")
            self.absorbed[name] = self.absorbed.get(name, 0) + (share * np.abs(self.psi) ** 2).sum()
            self.psi *= np.sqrt(1 - share)

    def run(self, layers, t):
        while self.t < t:
            for layer in layers:
                self.apply(layer)
            self.t += 1
        return self.psi


def random_layers(rng, dimension, size, count):
    """Layers of every kind, with formulas that depend on every mixture of place, time and density."""
    axes = list("xyz"[:dimension])

    def angle():
        a, b, c = rng.choice(axes), rng.choice(axes), round(rng.normal(), 2)
        forms = [f"{c}", "g", f"{c}*{a}", f"g*({a} - {b}**2/9) + t/7", f"sin({a}*{b} + {c})", "sin(t)*g"]
        forms += [
            f"{c}*{a}*t",
            "9*density",
            f"random({', '.join(axes)})",
            f"random({a}, t)",
            "V",
            f"V*cos(t) + {a}",
        ]
        forms += [f"sqrt(1 + {a}**2)", f"({a} + t) % 3 + exp(-density)", f"log(2 + abs({b}))*t"]
        return str(rng.choice(forms))

    def one_or_each(formula):
        return formula() if rng.random() < 0.5 else [formula() for _ in range(size)]

    def coin():
        on = rng.permutation(size)[: rng.integers(min(2, size), size + 1)].tolist()
        n, a = len(on), angle()
        unitary = np.linalg.qr(rng.normal(size=(n, n, 2)) @ [1, 1j])[0].tolist()
        kinds = [
            {"coin": "grover"},
            {"coin": "fourier"},
            {"coin": unitary},
            {"coin": np.eye(n)[::-1].tolist()},
        ]
        kinds += [{"coin": "hadamard"}] * (n in (2, 4))
        if n == 2:
            kinds += [{"coin": str(rng.choice(["rotation", "rx", "ry", "rz"])), "angle": a}] * 2
            kinds += [{"coin": [[f"cos({a})", f"-sin({a})*exp(i*x)"], [f"sin({a})*exp(-i*x)", f"cos({a})"]]}]
        where = [{}, {}, {}, {"where": "x >= 0"}, {"where": "t % 3 == 1"}, {"where": f"{axes[-1]} < t"}]
        return kinds[rng.integers(len(kinds))] | {"on": on} | where[rng.integers(len(where))]

    def shift():
        return {"shift": rng.choice([-2, -1, -1, 0, 0, 1, 1], (size, dimension)).tolist()}

    def absorb():
        shares = one_or_each(lambda: str(rng.choice(["x == 1", "0.1", f"sin({angle()})**2/3"])))
        return {"absorb": shares} | ({"name": "wall"} if rng.random() < 0.5 else {})

    makers = [coin, coin, shift, lambda: {"phase": one_or_each(angle)}, absorb]
    layers = [coin(), shift(), *(makers[rng.integers(5)]() for _ in range(count - 2))]
    return [layers[n] for n in rng.permutation(count)]


def random_job(seed, g=0.4, realisation=0):
    """A job, and a loop that stands at the start of one of its members."""
    rng = np.random.default_rng(seed)
    d, size, torus = 1 + seed % 3, int(rng.choice([1, 2, 2, 2, 3, 4])), bool(seed // 3 % 2)
    layers, t = random_layers(rng, d, size, int(rng.integers(3, 8 - d))), (7, 4, 2)[d - 1]
    reach = sum(np.abs(layer["shift"]).max() for layer in layers if "shift" in layer)
    box = tuple(rng.integers(2, (40, 12, 7)[d - 1], d).tolist()) if torus else (2 * int(reach * t) + 6,) * d
    sites, values = random_sites(rng, box if torus else (3,) * d, size, body_centred=False)
    start = (
        ww.from_sites(sites, values)
        if seed % 5
        else ww.from_sites(sites[:1], values[:1] / np.linalg.norm(values[0]))
    )
    keys = {"parameters": {"g": g, "V": rng.normal(size=box)}, "seed": seed}
    if seed % 4 == 0:
        keys["vector_potential"] = ["0.3*t + sin(x)", "0.2*x", "random(x, y)"][:d]
    job = {
        "t": t,
        "walk": {"kind": "layers", "layers": layers},
        "lattice": {"period": box if torus else None},
    }
    job |= {
        "initial": start,
        "method": "step",
        "measure": {"Far": "x**2 + t*V", "first": [1] + [0] * (size - 1)},
    }
    return job | keys, Loop(box, dense(start, box), **keys, realisation=realisation)
