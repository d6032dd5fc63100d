"""What more than one stage needs. Nothing here imports a stage."""
