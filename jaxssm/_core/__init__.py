"""What every model family stands on: data, parameters, interfaces and statuses."""
