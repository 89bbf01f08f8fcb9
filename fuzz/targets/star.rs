#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| fwmount::fuzzing::file(bytes, 0, b"SINGLE_N_LONELY\0"));
