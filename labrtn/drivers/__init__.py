"""The instruments, the chip and the bench that joins them."""
