"""What devices and relays talk to: the HTTP routes, and the sessions behind them.

May import `access`, `catalog`, `delivery` and `demand`.
"""
