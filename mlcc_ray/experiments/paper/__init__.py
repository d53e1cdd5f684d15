"""The experiments of the MLCC paper (Zhang, Zheng, Tang, Zheng and Chan, 2019), and its published results."""
