DESCRIBE {{ view }}
