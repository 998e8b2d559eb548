"""The functions and classes that `volsim` exports."""
