//! The versions of SoapySDR and of its modules, which the `soapysdr` crate has no calls for.

use std::ffi::{CStr, c_char, c_void};

/// `SoapySDRKwargs`.
#[repr(C)]
struct Pairs {
    size: usize,
    keys: *mut *mut c_char,
    values: *mut *mut c_char,
}

// From SoapySDR/Version.h, Modules.h and Types.h. The crate links the library.
unsafe extern "C" {
    fn SoapySDR_getLibVersion() -> *const c_char;
    fn SoapySDR_listModules(length: *mut usize) -> *mut *mut c_char;
    fn SoapySDR_getLoaderResult(path: *const c_char) -> Pairs;
    fn SoapySDR_getModuleVersion(path: *const c_char) -> *mut c_char;
    fn SoapySDRKwargs_get(pairs: *const Pairs, key: *const c_char) -> *const c_char;
    fn SoapySDRKwargs_clear(pairs: *mut Pairs);
    fn SoapySDRStrings_clear(strings: *mut *mut *mut c_char, length: usize);
    fn SoapySDR_free(pointer: *mut c_void);
}

pub fn library_version() -> String {
    // SAFETY: the call returns a constant string.
    unsafe { text(SoapySDR_getLibVersion()) }
}

/// The version of the loaded module that registered `driver`, if it states one.
pub fn driver_version(driver: &str) -> Option<String> {
    let driver = std::ffi::CString::new(driver).ok()?;
    let mut version = String::new();
    let mut count = 0;
    // SAFETY: the list holds `count` strings. Each result is ours to free, once, with the call that
    // the headers name, and is not used after that.
    unsafe {
        let mut paths = SoapySDR_listModules(&mut count);
        for index in 0..count {
            let path = *paths.add(index);
            let mut registered = SoapySDR_getLoaderResult(path);
            // Each driver's name comes with its error, which is empty if it was loaded.
            let error = SoapySDRKwargs_get(&registered, driver.as_ptr());
            if !error.is_null() && *error == 0 {
                let stated = SoapySDR_getModuleVersion(path);
                version = text(stated);
                SoapySDR_free(stated.cast());
            }
            SoapySDRKwargs_clear(&mut registered);
        }
        SoapySDRStrings_clear(&mut paths, count);
    }
    Some(version).filter(|version| !version.is_empty())
}

/// # Safety
///
/// `pointer` is null or points to a C string.
unsafe fn text(pointer: *const c_char) -> String {
    if pointer.is_null() {
        return String::new();
    }
    // SAFETY: by the caller's promise.
    unsafe { CStr::from_ptr(pointer) }.to_string_lossy().into_owned()
}
