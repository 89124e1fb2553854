"""What all packages share: errors, checks of arguments, agreement between ranks, and stored states."""
