"""The stage ``veto`` drops or lowers the strong peaks of either sign that are not lines of their own.

Each rule has a module: `sharpness` for artefacts, `neighbours` for the light of a stronger peak, and
`starlight` for the errors of a continuum. They get their numbers from the cube through `probes`,
and `verdicts` applies and records what they decide.
"""
