"""The one derivative rule round a solve."""
