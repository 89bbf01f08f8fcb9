#![no_main]

// The smallest F2FS is 40 MiB of mostly zeros, so it comes wrapped in a sparse image.
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| fwmount::fuzzing::file(bytes, 0, b"\x3a\xff\x26\xed"));
