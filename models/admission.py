# Admission to a queue in continuous time, in Python: turn customers away. Run: python admission.py
from mdpopt import MDP, Average, solve

ARRIVALS, SERVICE, ROOM = 0.9, 1.0, 30  # two rates per hour, and the longest queue


def actions(length):
    return ["admit", "refuse"] if length < ROOM else ["refuse"]


def jumps(length, action):  # a rate, the next state, and what the jump earns
    if action == "admit":
        yield ARRIVALS, length + 1, 20
    if length > 0:
        yield SERVICE, length - 1, 0


def per_hour(length, action):  # each customer costs 1 an hour while present
    return -length


queue = MDP.from_function(
    [0], actions, jumps, objective="reward", continuous=True, running=per_hour
)
result = solve(queue, Average())
threshold = min(length for length in queue.states if result.action(length) == "refuse")
print(f"Refuse from a length of {threshold}, and earn {result.objective:.4f} an hour.")
