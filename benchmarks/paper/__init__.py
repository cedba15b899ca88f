"""The numerical experiments of Mary and Roquain, "Semi-supervised multiple testing", run again."""
