"""Small probabilities, in independent standard normal coordinates z. It knows no PDE.

A margin is an output's distance past its threshold: positive where the event happens, and +inf
where the model gives no answer, so that such regions are sought out too.
"""
