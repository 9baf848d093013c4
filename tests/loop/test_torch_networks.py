"""PyTorch modules are read as they compute, or refused by name, and are left as they were.

Importing PyTorch takes seconds, so all tests that need it are here.
"""

import io
import random
import threading
from types import SimpleNamespace

import control as ct
import numpy as np
import pytest

import iqcctrl as iqc

torch = pytest.importorskip("torch")
prune = pytest.importorskip("torch.nn.utils.prune")
nn, F = torch.nn, torch.nn.functional
# PyTorch deprecates its older normalisations and TorchScript, but saved models hold them.
pytestmark = [
    pytest.mark.filterwarnings("ignore:.*(weight_norm|torch.jit).*deprecated"),
    pytest.mark.filterwarnings("ignore:.*torch.jit.*not supported"),
]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


class Policy(nn.Module):
    """Two layers and a vector of limits, with any rule as its forward method."""

    def __init__(self, rule):
        super().__init__()
        self.a, self.b, self.rule = nn.Linear(3, 3), nn.Linear(3, 2), rule
        self.register_buffer("limit", torch.tensor([0.1, 0.4]))
        self.calls = 0

    def forward(self, x):
        return self.rule(self, x)


def perceptron(*middle, wrap=lambda layer: layer):
    return nn.Sequential(wrap(nn.Linear(3, 4)), *(middle or [nn.Tanh()]), wrap(nn.Linear(4, 2)))


def shaken(model):
    """Load other numbers into the model, as from a file, without calling it."""
    state = {
        name: x if "mask" in name or not x.is_floating_point() else x * (0.5 + torch.rand(x.shape))
        for name, x in model.state_dict().items()
    }
    state |= {name: torch.randn(x.shape) for name, x in state.items() if "running_mean" in name}
    model.load_state_dict(state)
    return model.eval()


def assert_computes(loop, model):
    closed, dtype = loop.at(), next(model.parameters()).dtype
    sizes = torch.tensor([0, 0.1, 1, 1, 3, 30], dtype=dtype)[:, None]
    points = sizes * torch.randn(len(sizes), closed.ninputs, dtype=dtype)
    own = np.array([model(y[None]).detach().numpy().ravel() for y in points])
    found = [closed.output(0, [], y) for y in points.numpy()]
    tolerance = 100 * torch.finfo(dtype).eps * float(np.abs(own).max())
    assert found == pytest.approx(own - own[0], abs=tolerance)


def pruned(layer):
    return prune.random_unstructured(prune.l1_unstructured(layer, "weight", 0.3), "bias", 1)


class Positive(nn.Module):
    def forward(self, weight):
        return F.softplus(weight)


def positive(layer):
    return nn.utils.parametrize.register_parametrization(layer, "weight", Positive())


class Doubled(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


class Renamed(nn.Sequential):
    pass


SEQUENCES = {
    "last activation": lambda: nn.Sequential(*perceptron(), nn.Tanh()),
    "first activation": lambda: nn.Sequential(nn.Sigmoid(), *perceptron()),
    "two activations": lambda: perceptron(nn.ReLU(inplace=True), nn.Tanh()),
    "no activation": lambda: perceptron(nn.Identity(), nn.Linear(4, 4), nn.Dropout()),
    "flatten": lambda: nn.Sequential(nn.Flatten(), *perceptron(), nn.Flatten(0)),
    "batch norm": lambda: perceptron(nn.BatchNorm1d(4), nn.ELU(), nn.BatchNorm1d(4, affine=False)),
    "batch norm of channels": lambda: perceptron(
        nn.Unflatten(1, (2, 2)), nn.BatchNorm1d(2, eps=0.3), nn.Flatten(), nn.Tanh()
    ),
    "hardtanh": lambda: perceptron(nn.Hardtanh(-0.2, 0.7)),
    "relu6": lambda: perceptron(nn.ReLU6()),
    "elu": lambda: perceptron(nn.ELU(1.5), nn.SELU()),
    "pruned": lambda: perceptron(wrap=pruned),
    "old weight norm": lambda: perceptron(wrap=nn.utils.weight_norm),
    "old spectral norm": lambda: perceptron(wrap=nn.utils.spectral_norm),
    "weight norm": lambda: perceptron(wrap=nn.utils.parametrizations.weight_norm),
    "spectral norm": lambda: perceptron(wrap=nn.utils.parametrizations.spectral_norm),
    "own parametrisation": lambda: perceptron(wrap=positive),
    "subclasses": lambda: Renamed(Doubled(3, 4), nn.Tanh(), Doubled(4, 1)),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["single", "double"])
@pytest.mark.parametrize("name", SEQUENCES)
def test_a_loaded_sequence_is_read_as_it_computes(name, dtype):
    model = shaken(SEQUENCES[name]().to(dtype))
    assert_computes(iqc.network(model), model)


def through_a_view(m, x):
    y = m.b(m.a(x))
    y[:, 0].clamp_(-0.1, 0.1)
    y[:, 1] = 3 * y[:, 1]
    return y


RULES = {
    "scaled": lambda m, x: 2.5 * torch.tanh(m.b(F.elu(m.a(x.float())))),
    "normalised": lambda m, x: m.limit * m.b(m.a((x - m.a.bias) / 3).relu()).tanh() + 1,
    "residual": lambda m, x: 1 - m.b(x + F.leaky_relu(m.a(x), 0.2)),
    "limits": lambda m, x: torch.clamp(m.b(m.a(x)), -m.limit, m.limit),
    "one limit at a time": lambda m, x: torch.max(-m.limit, m.b(m.a(x)).clamp(max=0.2)),
    "pieces": lambda m, x: torch.cat([m.b(m.a(x)).chunk(2, -1)[1].tanh(), -x[:, [2, 0]]], -1),
    "squeezed": lambda m, x: m.b(m.a.weight @ x.squeeze(0)).sigmoid() @ m.b.weight,
    "inference mode": torch.inference_mode()(lambda m, x: m.b(m.a(x).tanh())),
    "view": through_a_view,
}


@pytest.mark.parametrize("name", RULES)
def test_a_forward_method_is_read_as_it_computes(name):
    model = Policy(RULES[name]).eval()
    assert_computes(iqc.network(model), model)


def test_a_limit_that_no_sample_reaches_is_read_too():
    loop = iqc.network(Policy(lambda m, x: m.b(m.a(x)).clamp(-1e30, 1e30)))
    assert loop.blocks[0].high == 1e30


def test_weights_are_those_of_the_file_and_not_of_the_last_call():
    last = nn.utils.weight_norm(nn.Linear(1, 1, bias=False))
    model = nn.Sequential(nn.Linear(1, 1, bias=False), nn.Tanh(), last)
    values = {"0.weight": 1.0, "2.weight_g": 5.0, "2.weight_v": 1.0}
    model.load_state_dict({name: torch.tensor([[value]]) for name, value in values.items()})
    assert iqc.network(model).nominal.D.item() == pytest.approx(5)


def test_a_last_activation_acts_about_its_bias():
    model = nn.Sequential(nn.Linear(1, 1), nn.Tanh(), nn.Linear(1, 1), nn.Tanh()).double()
    values = {"0.weight": [[1.0]], "0.bias": [0.0], "2.weight": [[2.0]], "2.bias": [1.25]}
    model.load_state_dict({name: torch.tensor(value) for name, value in values.items()})
    loop = iqc.network(model)
    assert loop.nominal.D.item() == pytest.approx(2 / np.cosh(1.25) ** 2)
    assert not iqc.region_of_attraction(iqc.feedback(ct.ss(1, 1, 1, 0), loop))


@pytest.mark.parametrize("form", ["whole", "scripted", "traced"])
def test_a_module_is_read_from_a_file(form):
    wrap = pruned if form == "whole" else lambda layer: layer
    model, file = shaken(perceptron(nn.BatchNorm1d(4), nn.ELU(), wrap=wrap)), io.BytesIO()
    if form == "whole":
        torch.save(model, file)
        loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    else:
        made = (
            torch.jit.script(model)
            if form == "scripted"
            else torch.jit.trace(model, torch.ones(1, 3))
        )
        torch.jit.save(made, file)
        loaded = torch.jit.load(io.BytesIO(file.getvalue()))
    assert_computes(iqc.network(loaded), model)


def test_a_layer_may_occur_twice_and_an_unknown_one_is_named():
    linear = nn.Linear(1, 1, bias=False)
    nn.init.constant_(linear.weight, 2)
    model = nn.Sequential(linear, nn.LeakyReLU(0.5), linear)
    assert iqc.network(model).at().output(0, [], [-1.0]) == pytest.approx(-2)
    with pytest.raises(ValueError, match="layer GELU is not supported"):
        iqc.network(nn.Sequential(linear, nn.GELU(), linear))


def counting(m, x):
    m.calls += 1
    return m.b(x) * (m.calls < 10**6)


def filtering(m, x):
    m.limit = 0.5 * m.limit + m.b(x)[0]
    return m.limit


def replacing(m, x):
    x.data = x.data.clamp(-1e30, 1e30)
    return m.b(x)


def swallowing(m, x):
    try:
        return m.b(x.sin())
    except ValueError:
        return m.b(x)


@pytest.mark.parametrize(
    ("rule", "reason"),
    [
        (lambda m, x: m.b(x) * (0 if x[0, 0] > 1e30 else 1), "Policy.*applies gt"),
        (lambda m, x: m.b(x) * min(1, 1e30 / x[0, 0].item()), "Policy.*reads the values"),
        (lambda m, x: m.b(x) * (max(x.tolist()[0]) < 1e30), "Policy.*reads the values"),
        (lambda m, x: m.b(x) * bool(np.asarray(x).max() < 1e30), "Policy.*reads the values"),
        (replacing, "Policy.*reads the values"),
        (swallowing, "Policy.*applies sin"),
        (lambda m, x: m.b(x * x), "Policy.*where a constant is needed"),
        (lambda m, x: m.b(x.int().float()), "Policy.*rounds"),
        (lambda m, x: m.b(F.dropout(x, 1e-9, m.training)), "Policy.*random"),
        (lambda m, x: m.b(x) * (random.random() > 1e-9), "Policy draws random"),
        (lambda m, x: m.b(x) * (np.random.rand() > 1e-9), "Policy draws random"),
        (lambda m, x: m.b(x) + 1e-30 * torch.randn(2), "Policy draws random"),
        (counting, "Policy changes calls"),
        (filtering, "Policy.*(earlier call|changes limit)"),
        (lambda m, x: (m.b(x), m.a(x)), "Policy returns a tuple"),
        (lambda m, x: m.b(x, x), "Policy fails on one sample"),
        (
            lambda m, x: m.b(x) * (1 if type(x) is torch.Tensor else 1.001),
            "Policy does not compute",
        ),
    ],
)
def test_a_forward_method_that_is_no_fixed_network_is_refused(rule, reason):
    model, state = Policy(rule), (random.getstate(), torch.get_rng_state())
    with pytest.raises(ValueError, match=reason):
        iqc.network(model)
    assert model.calls == 0 and model.limit.tolist() == pytest.approx([0.1, 0.4])
    assert random.getstate() == state[0] and torch.equal(torch.get_rng_state(), state[1])


class Stripped(Policy):
    def __getstate__(self):  # the usual way to save a module that holds a lambda
        return vars(self) | {"rule": lambda m, x: m.b(x)}


class Scale:
    def __init__(self, gain):
        self.gain = gain

    def __deepcopy__(self, memo):
        return Scale(1)


def test_a_module_whose_pickle_differs_is_read_as_it_computes():
    model = Stripped(lambda m, x: 10 * m.b(x))
    model.lock = threading.Lock()
    assert_computes(iqc.network(model), model)


def test_the_comparison_is_with_the_module_itself_and_leaves_it_as_it_was():
    def rule(m, x):
        if m.scale.gain != 1 and remembers:
            m.calls += 1
            m.limit.mul_(2)
            m.history.append(1)
        return m.scale.gain * m.b(x)

    model = Policy(rule)
    model.scale, model.history = Scale(10), []
    for remembers, reason in (False, "does not compute"), (True, "changes"):  # noqa: B007
        with pytest.raises(ValueError, match=f"Policy {reason}"):
            iqc.network(model)
        assert (model.calls, model.history) == (0, [])
        assert model.limit.tolist() == pytest.approx([0.1, 0.4])


@pytest.mark.parametrize("mode", [torch.is_grad_enabled, torch.is_inference_mode_enabled])
def test_a_module_that_depends_on_the_mode_of_autograd_is_refused(mode):
    with pytest.raises(ValueError, match="Policy does not compute"):
        iqc.network(Policy(lambda m, x: m.b(x) * (10 if mode() else 1)))


def test_a_memory_behind_a_lambda_is_found():
    model = Policy(lambda m, x: counting(model, x))
    with pytest.raises(ValueError, match="Policy changes calls"):
        iqc.network(model)


def test_hooks_are_refused_without_being_called():
    def watch(*arguments):
        raise AssertionError

    model, every = perceptron(), nn.modules.module
    for register, reason in [
        (model[1].register_forward_hook, r"hook watch on Tanh \(1\)"),
        (model.register_forward_pre_hook, "hook watch on Sequential"),
        (every.register_module_forward_hook, "global hook watch"),
        (every.register_module_forward_pre_hook, "global hook watch"),
    ]:
        with register(watch), pytest.raises(ValueError, match=reason):
            iqc.network(model)
    model[0].forward = watch
    with pytest.raises(ValueError, match="forward was replaced on this Linear"):
        iqc.network(model)


@pytest.mark.parametrize("name", ["no activation", "batch norm", "old spectral norm", "pruned"])
def test_reading_changes_nothing_in_either_mode(name):
    model = shaken(SEQUENCES[name]()).train()
    before = {key: x.clone() for key, x in model.state_dict().items()}
    weight, state = model[0].weight, torch.get_rng_state()
    if name != "pruned":
        with pytest.raises(ValueError, match=r"call model\.eval\(\)"):
            iqc.network(model)
    assert all(layer.training for layer in model.modules())
    iqc.network(model.eval())
    assert model[0].weight is weight and torch.equal(torch.get_rng_state(), state)
    for key, x in model.state_dict().items():
        assert x.dtype == before[key].dtype and torch.equal(x, before[key])


def test_only_an_irrational_square_root_is_noted():
    model = nn.BatchNorm1d(1, eps=1.0).eval()
    assert "square roots" in iqc.network(model).system.notes[0]
    # The two factors 1 / sqrt(2) make this loop marginal; in floats their product is below 1/2.
    assert not iqc.analyze(
        iqc.feedback(ct.ss(-0.5, 1, -1, 0), iqc.network(nn.Sequential(model, model)))
    )
    model.running_var.fill_(8)
    loop = iqc.network(model)
    assert not loop.system.notes and loop.nominal.D.item() == 1 / 3


def test_a_stated_activation_must_be_the_modules_own():
    model = nn.Sequential(*perceptron(nn.ReLU()), nn.Tanh())
    for right in ("relu", ["relu"], ["relu", "tanh"]):
        assert iqc.network(model, activation=right).blocks == iqc.network(model).blocks
    for wrong in ("tanh", "leaky_relu", "identity", ["relu", "relu"]):
        with pytest.raises(ValueError, match="contradicts Sequential"):
            iqc.network(model, activation=wrong)


def test_lists_of_tensors_are_arrays():
    model = perceptron()
    weights, biases = ([getattr(model[i], name) for i in (0, 2)] for name in ("weight", "bias"))
    assert_computes(iqc.network(weights, biases), model)
    assert_computes(iqc.network(nn.ParameterList(weights), nn.ParameterList(biases)), model)
    with pytest.raises(ValueError, match="is a vector, like a bias"):
        iqc.network(list(model.parameters()))
    with pytest.raises(TypeError, match="Sequential"):
        iqc.network(list(model))


def test_the_number_of_inputs_is_asked_for_when_the_weights_do_not_settle_it():
    model = Policy(lambda m, x: m.b(x[:, -3:]))
    with pytest.raises(ValueError, match="inputs="):
        iqc.network(model)
    assert_computes(iqc.network(model, inputs=5), model)
    assert iqc.network(nn.Tanh(), inputs=["a", "b"]).input_labels == ["a", "b"]


def test_a_huge_module_is_refused_before_it_is_called():
    wide = Policy(None)
    wide.a = nn.Linear(1, 100_000)
    for model in (wide, nn.Sequential(*[wide.b, nn.Tanh()] * 50_000)):
        with pytest.raises(ValueError, match="more than 4000 neurons"):
            iqc.network(model)


def test_a_module_that_treats_a_vector_and_a_batch_differently_is_refused():
    with pytest.raises(ValueError, match="Policy does not compute"):
        iqc.network(Policy(lambda m, x: x.ndim * m.b(x)))


def test_a_mode_that_fails_on_large_inputs_is_still_compared():
    def rule(m, x):
        if not torch.is_grad_enabled():
            return m.b(x)
        assert x.abs().max() < 1e6
        return 8 * m.b(x)

    with pytest.raises(ValueError, match="Policy does not compute"):
        iqc.network(Policy(rule))


def test_a_memory_beside_a_lock_is_found():
    def rule(m, x):
        m.helper.count += 1
        return m.b(x)

    model = Policy(rule)
    model.helper = SimpleNamespace(count=0, lock=threading.Lock())
    with pytest.raises(ValueError, match="Policy changes helper"):
        iqc.network(model)


def test_a_float_of_many_digits_stays_exact():
    """PyTorch brings SymPy. This number lies between 1/3 and the next float above."""
    gain = pytest.importorskip("sympy").Float("0.33333333333333333334", 40)
    assert not iqc.analyze(iqc.feedback(iqc.tf([3], [1, 1]), iqc.tf([gain], [1]), sign=1))
    assert iqc.RealParameter(0, gain).upper > 1 / 3
