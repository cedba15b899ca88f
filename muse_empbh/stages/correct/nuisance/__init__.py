"""What is neither noise nor a line: spikes, each channel's zero level, and the patterns of sky lines."""
