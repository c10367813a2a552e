"""The devices: what the methods ask of one, and how the CPU and CUDA answer."""
