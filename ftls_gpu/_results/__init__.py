"""What a result holds (`details`), computes (`result`, `evaluation`), prints (`summary`) and stores (`storage`)."""
