"""Controllers that come with a proof.

Every search here is a heuristic. What a design claims is proved by an ordinary question on its
closed loop, which trusts nothing in this folder.
"""
