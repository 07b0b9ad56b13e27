"""What every other layer uses: errors, text, arrays, states and the kernel decorator."""
