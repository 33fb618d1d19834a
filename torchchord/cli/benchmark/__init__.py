"""Throughput by stage, method, batch size and device."""
