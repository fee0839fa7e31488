//! The Python package's native module: bindings, with no logic of their own. The stubs in
//! `python/tutti/_native.pyi` give their types.

mod algorithms;
mod arrays;
mod errors;
mod flowgraph;
mod own_signals;
mod receiver;
mod recording;
mod stage;
mod sweep;
mod truth;

use pyo3::prelude::*;

#[pymodule(name = "_native")]
fn native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    algorithms::add_to(module)?;
    module.add_class::<flowgraph::Flowgraph>()?;
    module.add_class::<receiver::Receiver>()?;
    module.add_class::<receiver::Reception>()?;
    module.add_class::<receiver::Details>()?;
    module.add_class::<recording::Recording>()?;
    module.add_class::<stage::Frame>()?;
    module.add_class::<sweep::Sweep>()?;
    module.add_class::<truth::Truth>()?;
    module.add_function(wrap_pyfunction!(flowgraph::presets, module)?)?;
    module.add_function(wrap_pyfunction!(stage::register_detector, module)?)
}
