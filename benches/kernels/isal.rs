//! ISA-L, loaded at run time so that nothing else needs it.

use std::ffi::{CStr, CString, c_int, c_void};
use std::mem::transmute_copy;

#[derive(Clone, Copy)]
pub struct Isal {
    cauchy_matrix: unsafe extern "C" fn(*mut u8, c_int, c_int),
    invert_matrix: unsafe extern "C" fn(*mut u8, *mut u8, c_int) -> c_int,
    init_tables: unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8),
    encode_data:
        unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *const *mut u8),
    crc32_iscsi: unsafe extern "C" fn(*const u8, c_int, u32) -> u32,
}

/// A matrix, expanded for ISA-L's kernels.
pub struct Tables {
    shape: (usize, usize),
    bytes: Vec<u8>,
}

impl Isal {
    pub fn load(path: &str, only_avx2: bool) -> Result<Self, String> {
        let [init_tables, encode_data, crc32_iscsi] = match only_avx2 {
            true => [c"ec_init_tables_base", c"ec_encode_data_avx2", c"crc32_iscsi_by8_02"],
            false => [c"ec_init_tables", c"ec_encode_data", c"crc32_iscsi"],
        };
        let c_path = CString::new(path).map_err(|error| error.to_string())?;
        // SAFETY: the path is a C string, and each field has the type that ISA-L's headers give.
        unsafe {
            let library = libc::dlopen(c_path.as_ptr(), libc::RTLD_NOW);
            if library.is_null() {
                return Err(CStr::from_ptr(libc::dlerror()).to_string_lossy().into());
            }
            Ok(Self {
                cauchy_matrix: function(library, c"gf_gen_cauchy1_matrix")?,
                invert_matrix: function(library, c"gf_invert_matrix")?,
                init_tables: function(library, init_tables)?,
                encode_data: function(library, encode_data)?,
                crc32_iscsi: function(library, crc32_iscsi)?,
            })
        }
    }

    /// The tables that encode, and those that give the first m shards from the last k.
    pub fn tables(self, k: usize, m: usize) -> (Tables, Tables) {
        let (mut generator, mut inverse) = (vec![0; (k + m) * k], vec![0; k * k]);
        // SAFETY: the matrices have the sizes that are passed with them.
        let singular = unsafe {
            (self.cauchy_matrix)(generator.as_mut_ptr(), (k + m) as c_int, k as c_int);
            let mut survivors = generator[m * k..].to_vec();
            (self.invert_matrix)(survivors.as_mut_ptr(), inverse.as_mut_ptr(), k as c_int)
        };
        assert_eq!(singular, 0);
        let expand = |matrix: &[u8]| {
            let mut bytes = vec![0; 32 * matrix.len()];
            // SAFETY: the matrix is m by k, and ISA-L writes at most 32 bytes for each entry.
            unsafe {
                (self.init_tables)(k as c_int, m as c_int, matrix.as_ptr(), bytes.as_mut_ptr())
            };
            Tables { shape: (k, m), bytes }
        };
        (expand(&generator[k * k..]), expand(&inverse[..m * k]))
    }

    pub fn multiply(self, tables: &Tables, inputs: &[&mut [u8]], outputs: &mut [&mut [u8]]) {
        let (len, (k, m)) = (inputs[0].len(), tables.shape);
        assert_eq!((inputs.len(), outputs.len()), (k, m));
        assert!(inputs.iter().chain(&*outputs).all(|shard| shard.len() == len));
        let inputs: Vec<_> = inputs.iter().map(|shard| shard.as_ptr()).collect();
        let outputs: Vec<_> = outputs.iter_mut().map(|shard| shard.as_mut_ptr()).collect();
        let [len, k, m] = [len, k, m].map(|n| n as c_int);
        // SAFETY: the shapes were just checked.
        unsafe {
            (self.encode_data)(len, k, m, tables.bytes.as_ptr(), inputs.as_ptr(), outputs.as_ptr())
        }
    }

    pub fn checksum(self, bytes: &[u8]) -> u32 {
        // SAFETY: it reads only the slice.
        !unsafe { (self.crc32_iscsi)(bytes.as_ptr(), bytes.len() as c_int, !0) }
    }
}

/// `F` must be the type of the function called `name` in the open `library`.
unsafe fn function<F>(library: *mut c_void, name: &CStr) -> Result<F, String> {
    // SAFETY: the caller vouches for the handle and the type.
    unsafe {
        let address = libc::dlsym(library, name.as_ptr());
        if address.is_null() {
            Err(format!("it has no {name:?}"))
        } else {
            Ok(transmute_copy(&address))
        }
    }
}
