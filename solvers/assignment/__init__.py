"""Traffic assignment in all its variants, on the kernel or through the model."""
