"""The strong peaks of both signs in each single exposure, before the test.

What is on the sky is in every exposure, at one place. A cosmic ray, a satellite or a ghost is in one or a
few, and an asteroid moves.
"""
