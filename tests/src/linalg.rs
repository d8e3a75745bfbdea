//! Cholesky and the solves, against nalgebra and finite differences.

use burn::tensor::{DType, Tensor};
use gpssm_core::{Error, batch, linalg, to_matrix, to_values};
use nalgebra::{DMatrix, dmatrix};

use crate::support::{assert_close, cpu, random_matrix};

fn positive_definite(size: usize) -> DMatrix<f64> {
    let root = random_matrix(size, size, 1);
    &root * root.transpose() + DMatrix::identity(size, size)
}

/// Σ weights ∘ L⁻¹ B, with L from the symmetric part of A.
fn reference(a: &DMatrix<f64>, b: &DMatrix<f64>, weights: &DMatrix<f64>) -> f64 {
    let factor = ((a + a.transpose()) * 0.5).cholesky().unwrap().unpack();
    factor.solve_lower_triangular(b).unwrap().dot(weights)
}

fn differences(at: &DMatrix<f64>, value: impl Fn(&DMatrix<f64>) -> f64) -> DMatrix<f64> {
    DMatrix::from_fn(at.nrows(), at.ncols(), |i, j| {
        let mut step = at * 0.0;
        step[(i, j)] = 1e-6;
        (value(&(at + &step)) - value(&(at - &step))) / 2e-6
    })
}

#[test]
fn values_and_gradients_are_right_in_both_forms_and_precisions() {
    let (a, b, weights) = (positive_definite(5), random_matrix(5, 3, 2), random_matrix(5, 3, 3));
    let expected = [
        differences(&a, |a| reference(a, &b, &weights)),
        differences(&b, |b| reference(&a, b, &weights)),
    ];
    let forms: [fn(Tensor<2>, Tensor<2>) -> Tensor<2>; 2] = [
        |a, b| linalg::solve_lower(linalg::cholesky(a).unwrap(), b).unwrap(),
        |a, b| batch::solve_lower(batch::cholesky(a.unsqueeze()), b.unsqueeze()).squeeze_dim(0),
    ];
    for (dtype, tolerance) in [(DType::F64, 1e-7), (DType::F32, 1e-4)] {
        let compute = cpu().with_dtype(dtype).with_autodiff(true);
        for form in forms {
            let inputs = [&a, &b].map(|matrix| compute.matrix(matrix).require_grad());
            let total =
                (form(inputs[0].clone(), inputs[1].clone()) * compute.matrix(&weights)).sum();
            assert_eq!(total.dtype(), dtype);
            let gradients = total.backward();
            assert_close(&to_values(total).unwrap(), &[reference(&a, &b, &weights)], tolerance);
            for (input, expected) in inputs.iter().zip(&expected) {
                assert_close(
                    to_matrix(input.grad(&gradients).unwrap()).unwrap().as_slice(),
                    expected.as_slice(),
                    tolerance,
                );
            }
        }
    }
}

#[test]
fn the_transposed_solve_matches_nalgebra() {
    let (factor, b) = (positive_definite(4).cholesky().unwrap().unpack(), random_matrix(4, 2, 2));
    let found = linalg::solve_lower_transposed(cpu().matrix(&factor), cpu().matrix(&b)).unwrap();
    assert_close(
        to_matrix(found).unwrap().as_slice(),
        factor.tr_solve_lower_triangular(&b).unwrap().as_slice(),
        1e-12,
    );
}

#[test]
fn a_singular_matrix_gets_only_as_much_jitter_as_it_needs() {
    let ones = DMatrix::from_element(4, 4, 1.0);
    let factor = to_matrix(linalg::cholesky(cpu().matrix(&ones)).unwrap()).unwrap();
    assert_close((&factor * factor.transpose()).as_slice(), ones.as_slice(), 1e-12);
}

#[test]
fn bad_matrices_are_errors() {
    let factorize = |matrix| linalg::cholesky(cpu().matrix(&matrix)).unwrap_err();
    assert!(matches!(
        factorize(dmatrix![1.0, 2.0; 2.0, 1.0]),
        Error::NotPositiveDefinite { size: 2, .. }
    ));
    assert!(matches!(factorize(dmatrix![f64::NAN]), Error::NotFinite { .. }));
    assert!(matches!(factorize(dmatrix![1.0, 2.0]), Error::Size { .. }));
    let solve = |factor, right| {
        linalg::solve_lower(cpu().matrix(&factor), cpu().matrix(&right)).unwrap_err()
    };
    assert_eq!(solve(dmatrix![1.0, 0.0; 1.0, 0.0], dmatrix![1.0; 1.0]), Error::Singular { row: 1 });
    assert!(matches!(solve(dmatrix![1.0], dmatrix![1.0; 1.0]), Error::Size { .. }));
}

#[test]
fn a_device_without_fused_operations_takes_the_tensor_path() {
    let compute =
        gpssm_core::Compute::new(cpu().device().clone().autodiff().gradient_checkpointing())
            .with_dtype(DType::F64);
    assert!(!compute.is_fused());
    let a = positive_definite(4);
    let factor = to_matrix(linalg::cholesky(compute.matrix(&a).require_grad()).unwrap()).unwrap();
    assert_close(factor.as_slice(), a.cholesky().unwrap().unpack().as_slice(), 1e-12);
    assert!(linalg::cholesky(compute.matrix(&dmatrix![1.0, 2.0; 2.0, 1.0])).is_err());
}
