//! The alarms that stood when the gateway last looked.
