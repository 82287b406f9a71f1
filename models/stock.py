# Stock keeping in Python: an (s, S) policy, with a limit on lost sales. Run: python stock.py
from mdpopt import MDP, Average, Limit, solve

DEMAND = {0: 0.1, 1: 0.2, 2: 0.4, 3: 0.2, 4: 0.1}  # each week's chances


def outcomes(stock, order):  # a chance, the next state, and what is incurred
    for demand, chance in DEMAND.items():
        left, lost = max(stock + order - demand, 0), max(demand - stock - order, 0)
        yield chance, left, {"cost": 20 * (order > 0) + left + 8 * lost, "lost": lost}


shop = MDP.from_function([0], lambda stock: range(21 - stock), outcomes)  # the shelf holds 20
result = solve(shop, Average(), limits=[Limit("lost", at_most=0.05)])
print(result, result.to_frame().head(6), sep="\n")
