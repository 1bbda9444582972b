import math
import random

import mpmath
import numpy as np
import pytest

from fracdolfinx._case.expressions import intervals, is_name, numeric, parse
from fracdolfinx._case.expressions.grammar import MAX_DEPTH, MAX_LENGTH

REFERENCE = {
    **{name: getattr(mpmath, name, None) for name in numeric.FUNCTIONS},
    "y0": lambda a: mpmath.bessely(0, a),
    "y1": lambda a: mpmath.bessely(1, a),
    "abs": abs,
    "min": min,
    "max": max,
    "where": lambda condition, a, b: a if condition else b,
}


def call(name):
    return f"{name}({', '.join(['x', 'a', 'y'][: numeric.ARGUMENT_COUNTS.get(name, 1)])})"


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2 * 3 - 4 / 8", 6.5),
        ("8 / 4 / 2 - 1 - 1", -1),
        ("-x^2", -9),
        ("2^3**2", 512),
        ("2^-x^2", 2**-9),
        ("(-x)^3", -27),
        ("2 * -x + +1", -5),
        ("1 < x <= 3", 1),
        ("5 > x > 2", 1),
        ("1 < x < 2", 0),
        ("(x == 3) + (x != 3) + (x >= 3)", 2),
        ("not x < 1 and 7", 1),
        ("1 or x and 0", 1),
        ("x < 0 and log(-x) > 1", 0),
        ("where(x > 0, 2, sqrt(-x))", 2),
        ("max(1, x, 2) + min(x, 5, 4, -1)", 2),
        ("atan2(-(x < 0), -1)", math.pi),
        (" .5e1 +\n5. − 1E−1", 9.9),
        ("cos(pi)", -1),
        (7, 7),
        (np.float32(0.5), 0.5),
    ],
)
def test_values(text, value):
    assert parse(text).number({"x": 3}) == value


def test_names():
    values = {"gamma": 1, "lambda": 2, "débit": 3, "θ_s": 4, "exp": 5, "e\u0301": 6, "nothing": 7}
    expression = parse(" + ".join(values) + " + exp(0 * pi)")
    assert expression.names == set(values)
    assert expression.number(values) == 29
    assert all(map(is_name, values))
    assert not any(map(is_name, ["pi", "and", "2a", "a b", "a-b", "", "x²"]))


@pytest.mark.parametrize("name", numeric.FUNCTIONS)
def test_functions_match_mpmath(name):
    expected = REFERENCE[name](*[0.3, -1.7, 2.0][: numeric.ARGUMENT_COUNTS.get(name, 1)])
    value = parse(call(name)).number({"x": 0.3, "a": -1.7, "y": 2})
    assert value == pytest.approx(float(expected), rel=1e-14)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("", "expected a number"),
        ("1 + * 2", "character 5"),
        ("2 * (1 + x", r"closes the '\(' at character 5"),
        ("x)", r"no '\(' is open"),
        ("2x", r"operator such as \*"),
        ("1,5", "decimals take a point"),
        ("x = 1", "write =="),
        ("x²", "powers take"),
        ("sqr(2)", "did you mean 'sqrt'"),
        ("1 + difusion", "character 5 .*did you mean 'diffusion'"),
        ("X", "did you mean 'x'"),
        ("q", "known names are diffusion, pi, x"),
        ("sin", r"sin\(\.\.\.\)"),
        ("atan2(1)", "takes 2 arguments, not 1"),
        ("sin(1, 2)", "takes 1 argument, not 2"),
        ("max(1)", "at least 2"),
        ("__import__('os')", "unexpected character"),
        ("x.real", "unexpected character '.'"),
        ("9**9**9**9", "too large"),
        ("1e999", "too large"),
        ("1 / (x - 3)", "infinite at x = 3"),
        ("(-x)^0.5", "undefined"),
        ("sqrt(-x) > 0", "undefined"),
        ("max(log(-x), 0)", "undefined"),
        ("not sqrt(-x)^0", "undefined"),
        (math.nan, "finite"),
        pytest.param(10**400, "finite", id="huge"),
        pytest.param("x" * (MAX_LENGTH + 1), "limit is 10,000", id="long"),
        *(
            pytest.param(opening * 2000 + "x", "limit of 50 levels", id=f"deep {opening}")
            for opening in ("(", "-", "not ", "x^", "sin(")
        ),
    ],
)
def test_mistakes(source, message):
    with pytest.raises(ValueError, match=message):
        parse(source).number({"x": 3, "diffusion": 1})


@pytest.mark.parametrize("source", [True, None, [1.0], 1j])
def test_wrong_types(source):
    with pytest.raises(TypeError, match="number or an expression"):
        parse(source)


def test_any_jumble_gives_a_number_or_a_value_error():
    rng = random.Random(0)
    words = [*"x120.e+-*/^<=(), ", "**", " and ", "not ", "max(", "sin(", "9e99"]
    outcomes = set()
    for _ in range(5000):
        try:
            text = "".join(rng.choices(words, k=rng.randint(1, 7)))
            outcomes.add(math.isfinite(parse(text).number({"x": 2})))
        except ValueError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


def test_long_runs_keep_their_signs():
    rng = random.Random(1)
    for count in (9, 10, 19, 50, 4999):
        signs = rng.choices("+-", k=count)
        net = 1 + signs.count("+") - signs.count("-")
        text = "x" + "x".join(signs) + "x"
        assert parse(text).number({"x": 2}) == 2 * net
        assert parse(text.replace("+", "*").replace("-", "/")).number({"x": 2}) == 2.0**net


def test_nested_chains_do_not_double_the_work():
    assert parse("0 < (" * 24 + "x" + ") < 2" * 24).number({"x": 1}) == 1


def test_arrays_broadcast_and_name_a_bad_place():
    values = {"x": np.array([1.0, 0.5, -0.25]), "y": np.array([4.0, 5, 6]), "unused": 1}
    assert parse("2").array(values).tolist() == [2, 2, 2]
    assert not np.shares_memory(parse("x").array(values), values["x"])
    assert parse("x").array({"x": np.empty(0)}).shape == (0,)
    with pytest.raises(ValueError, match=r"NaN\) at x = -0.25, y = 6$"):
        parse("log(x)").array(values)


class Compiled:
    """Expressions of x, y, a and n, compiled by FFCx for points in a small mesh."""

    def __init__(self, comm, texts):
        import ufl
        from dolfinx import fem, mesh

        self.mesh = mesh.create_rectangle(comm, [(0.05, 0.1), (0.95, 0.8)], (3, 2))
        x = ufl.SpatialCoordinate(self.mesh)
        self.constants = {name: fem.Constant(self.mesh, 0.0) for name in "an"}
        self.symbols = {"x": x[0], "y": x[1], **self.constants}
        vector = ufl.as_vector([*x, *(parse(text).ufl(self.symbols) for text in texts)])
        points = np.array([[0.21, 0.33], [0.62, 0.17]])
        self.code = fem.Expression(vector, points, jit_options={"cffi_extra_compile_args": ["-O0"]})
        self.texts = texts

    def check(self, absolute=0.0, **parameters):
        for name, value in parameters.items():
            self.constants[name].value = value
        cells = np.arange(self.mesh.topology.index_map(2).size_local, dtype=np.int32)
        x, y, *results = self.code.eval(self.mesh, cells).reshape(-1, len(self.texts) + 2).T
        for text, result in zip(self.texts, results, strict=True):
            expression = parse(text)
            array = expression.array({"x": x, "y": y, **parameters})
            np.testing.assert_allclose(result, array, rtol=1e-11, atol=absolute, err_msg=text)
            for at_x, at_y, value in zip(x[:2], y[:2], array[:2], strict=True):
                number = expression.number({"x": at_x, "y": at_y, **parameters})
                assert number == pytest.approx(value, rel=1e-11, abs=absolute), text


def test_every_operation_compiles(comm):
    texts = [
        *map(call, numeric.FUNCTIONS),
        *(f"x {op} y" for op in numeric.OPERATORS if op not in ("not", "negate")),
        *("not x > y", "(-x)^3", "(-x)^-2", "(-x)^11", "(-x)^n", "a^n", "(-2)^n", "0^x", "x^0"),
        *("a < n", "a == a", "1 < 2", "(x < 2) / ((y < 2) + (a < 9))", "sign(a) / sign(n) / 2"),
        *("j0(a)", "j1(2)", "j0(40 * x)", "j1(-9 * x)", "y0(9 * x)", "cos(0 * x)", "0", "a"),
        *("erfc(26 * x)", "erfc(2 + x)", "erfc(-5 * x)", "atan2(-(x < 0), -1)", "0 < x < y < 1"),
        *("where(x > y, sqrt(x - y), 0)", "x > y and log(x - y) < -1", "where(1, x, y)"),
        *("x - -y", "x / (a / y)", "-(-x)", "1e300 * x", "abs(-abs(a))", "sign(x - x)"),
    ]
    compiled = Compiled(comm, texts)
    compiled.check(a=-1.7, n=3.0)
    compiled.check(a=2.5, n=-2.0)


def random_expression(rng, depth):
    """The text of an expression that is defined everywhere, and the same for mpmath."""
    if depth == 0:
        leaf = rng.choice(["x", "y", "a", "n", round(rng.uniform(0.1, 3), 2)])
        return str(leaf), lambda values: values.get(leaf, leaf)
    (p, f), (q, g) = (random_expression(rng, rng.randrange(depth)) for _ in "pq")
    name = rng.choice(["sin", "cos", "atan", "tanh", "erf", "erfc", "j0", "j1", "abs", "sign"])
    text, meaning = rng.choice(
        [
            (f"({p} + {q})", lambda u, v: u + v),
            (f"({p} - -{q} * 2)", lambda u, v: u + 2 * v),
            (f"({p} * {q})", lambda u, v: u * v),
            (f"({p} / (1 + {q}^2))", lambda u, v: u / (1 + v**2)),
            (f"(-2^cos({p}) * {q})", lambda u, v: -(2 ** mpmath.cos(u)) * v),
            (f"(-1.01 < {p} <= {q} + 0.003)", lambda u, v: int(-1.01 < u <= v + 0.003)),
            (f"(not {p} > 0.505 or {q} > 1.001)", lambda u, v: int(u <= 0.505 or v > 1.001)),
            (f"max({p}, {q}, 0.3)", lambda u, v: max(u, v, 0.3)),
            (f"({name}({p} + 0.007) - {q})", lambda u, v: REFERENCE[name](u + 0.007) - v),
        ]
    )
    return text, lambda values: meaning(f(values), g(values))


def test_random_expressions_match_mpmath():
    rng = random.Random(2)
    for _ in range(300):
        text, meaning = random_expression(rng, 6)
        values = {name: rng.uniform(-2, 2) for name in "xyan"}
        expected = float(meaning(values))
        assert parse(text).number(values) == pytest.approx(expected, rel=1e-11, abs=1e-13), text


def test_random_expressions_agree_in_all_three_forms(comm):
    rng = random.Random(3)
    compiled = Compiled(comm, [random_expression(rng, 5)[0] for _ in range(60)])
    compiled.check(1e-13, a=0.7, n=-1.3)
    compiled.check(1e-13, a=-0.4, n=2.1)


def test_the_longest_and_deepest_expressions_compile(comm):
    long = "+".join(f"{k}*x" for k in range(1, 1500))
    Compiled(comm, [long, "sin(" * MAX_DEPTH + "x" + ")" * MAX_DEPTH]).check(a=0.0, n=0.0)


@pytest.mark.parallel
def test_a_form_follows_its_constants(comm):
    import ufl
    from dolfinx import fem, mesh

    line = mesh.create_unit_interval(comm, 8)
    a = fem.Constant(line, 1.0)
    integrand = parse("a * x * j0(a * x)").ufl({"x": ufl.SpatialCoordinate(line)[0], "a": a})
    form = fem.form(integrand * ufl.dx(degree=10))
    for a.value in (1.0, 3.0):
        total = comm.allreduce(fem.assemble_scalar(form))
        assert total == pytest.approx(float(mpmath.j1(float(a))), rel=1e-12)
    for text in ("a / (0 * a)", "a + log(b)"):
        with pytest.raises(ValueError, match="not finite"):
            parse(text).ufl({"a": a, "b": -1})


def test_an_interval_holds_every_value_of_a_random_formula():
    chance = random.Random(0)
    patterns = ["({} + {})", "({} - {})", "({} * {})", "({} / {})", "({})^2", "({})^3", "abs({})"]
    patterns += ["sin({})", "cos({})", "exp({})", "sqrt({})", "max({}, {})", "where({} < 0, {}, 1)"]

    def formula(depth):
        if depth == 0:
            return chance.choice(["x", "x", "0.5", "2", "(-1)"])
        return chance.choice(patterns).format(formula(depth - 1), formula(depth - 1))

    finite = 0
    for _ in range(300):
        ends = tuple(sorted(chance.uniform(-2, 3) for _ in range(2)))
        try:
            expression = parse(formula(3))
        except ValueError:  # a constant part is undefined
            continue
        with np.errstate(all="ignore"):
            values = np.atleast_1d(expression.evaluate({"x": np.linspace(*ends)}, numeric.apply))
            found = expression.evaluate({"x": ends}, intervals.apply)
        low, high = found if isinstance(found, tuple) else (found, found)
        values = values[np.isfinite(values)]
        slack = 1e-12 * (1 + np.abs(values))
        assert ((low - slack <= values) & (values <= high + slack)).all(), expression
        finite += math.isfinite(high - low)
    assert finite > 200
