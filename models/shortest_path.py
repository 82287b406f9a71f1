# A stochastic shortest path in Python: cross a windy grid. Run: python shortest_path.py
from mdpopt import MDP, Limit, Total, solve

WIDTH, HEIGHT, START, GOAL = 8, 4, (0, 0), (7, 0)
STEPS = {"east": (1, 0), "west": (-1, 0), "north": (0, 1), "south": (0, -1)}


def actions(cell):  # a state with no action is an end
    return [] if cell == GOAL else STEPS


def outcomes(cell, action):
    east, north = STEPS[action]
    for gust, chance in ((0, 0.9), (1, 0.1)):  # the wind may push you one cell south
        x = min(max(cell[0] + east, 0), WIDTH - 1)
        y = min(max(cell[1] + north - gust, 0), HEIGHT - 1)
        in_marsh = y == 0 and 0 < x < WIDTH - 1
        yield chance, (x, y), {"cost": 1, "marsh": in_marsh}


grid = MDP.from_function([START], actions, outcomes)
print(f"The quickest way takes {solve(grid, Total()).objective:.3f} steps.")

careful = solve(grid, Total(), limits=[Limit("marsh", at_most=0.5)])  # in all, on average
print(f"With half a step in the marsh it takes {careful.objective:.3f}.")
print(f"Each further step there would save {-careful.limits[0].shadow_price:.3f}.")
