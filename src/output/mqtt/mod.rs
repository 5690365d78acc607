//! Records to an MQTT broker, through a queue on disk.
