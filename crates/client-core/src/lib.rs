//! A client's routing and resend logic, without I/O.
