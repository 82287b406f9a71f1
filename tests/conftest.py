import pytest
from hypothesis import HealthCheck, settings
from support import Outcome

from mdpopt.cli.main import run
from mdpopt.solving import route

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def always_compiled(monkeypatch):
    """Send even the smallest table down the routes of large ones."""
    monkeypatch.setattr("mdpopt.numerics.arrays.COMPILED_STATES", 0)


@pytest.fixture
def soon_compiled(monkeypatch):
    """Let some hundreds of states stand for a large table."""
    monkeypatch.setattr("mdpopt.numerics.arrays.COMPILED_STATES", 401)


@pytest.fixture
def take_steps(monkeypatch):
    """Let one of the functions of `route` give these steps, whatever the problem."""
    return lambda part, *steps: monkeypatch.setattr(route, part, lambda *_: steps)


@pytest.fixture
def no_exact_arithmetic(monkeypatch):
    """On the model, that is. The small master LP of a proof under limits is always exact."""
    monkeypatch.setattr("mdpopt.chains.rational.MOST_STATES", 0)
    monkeypatch.setattr("mdpopt.decomposition.limit_proof.ALWAYS_STATES", 0)


class FakeClock:
    """Moves on by `tick` whenever it is read, so that time is counted in work."""

    def __init__(self):
        self.time, self.tick = 0.0, 0.0

    def __call__(self):
        self.time += self.tick
        return self.time


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """No test depends on the real one. This one stands still unless it is given a tick."""
    monkeypatch.setattr("mdpopt.monitor.clock", fake := FakeClock())
    monkeypatch.setattr("mdpopt.monitor.compiling.seconds", 0.0)
    return fake


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        capsys.readouterr()
        code = run([str(argument) for argument in arguments])
        return Outcome(code, *capsys.readouterr())

    return call


@pytest.fixture(autouse=True)
def brief_tuning(monkeypatch, request):
    """A group's lookahead is among its default policies, and few tests need its best."""
    if "full_tuning" not in request.fixturenames:
        for name, value in (("GENERATIONS", 3), ("PERIODS", 400), ("FINAL_PERIODS", 2_000)):
            monkeypatch.setattr(f"mdpopt.maintenance.group.large.tuning.{name}", value)


@pytest.fixture
def full_tuning():
    return None
