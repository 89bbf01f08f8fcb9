#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| fwmount::fuzzing::file(bytes, 0, b"\x3c\xd6\x1a\xce"));
