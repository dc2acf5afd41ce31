"""The front-end of the shipped models: its network, and the rules that adjust its λ."""
