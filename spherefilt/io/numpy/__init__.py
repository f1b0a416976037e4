"""NumPy's .npy and .npz files, and arrays in memory."""
