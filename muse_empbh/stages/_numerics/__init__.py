"""The few kernels, profiles and robust estimates that several stages share."""
