// The course of one trace and of its adjoint while nothing arrives. `../traces.py` derives it:
//
//     I(t) = exp(-b·t)·I(0)        V(t) = exp(-a·t)·V(0) + K(t)·I(0)
//
// Nothing here branches or calls a library, so that a loop over neurons can be vectorised.
#pragma once

#include "block.h"

#define JAXSPIKE_INLINE __attribute__((always_inline)) inline

namespace jaxspike {

constexpr double kNever = __builtin_huge_val();

template <class T>
struct Precision;

template <>
struct Precision<float> {
  using Bits = unsigned;
  static constexpr int kMantissa = 23, kBias = 127, kTerms = 7;
  static constexpr double kEpsilon = 0x1p-23, kLastStep = 1e-5;
};

template <>
struct Precision<double> {
  using Bits = unsigned long long;
  static constexpr int kMantissa = 52, kBias = 1023, kTerms = 13;
  static constexpr double kEpsilon = 0x1p-52, kLastStep = 1e-8;
};

constexpr double kLn2 = 0.6931471805599453;

// 1/first! + x/(first + 1)! + x²/(first + 2)! + ..., to rounding error for |x| up to ln(2)/2.
template <int first, class T, int terms = Precision<T>::kTerms>
JAXSPIKE_INLINE T series(T x, double factorial = first) {
  if constexpr (terms == 0) {
    return T(0);
  } else if constexpr (terms == 1) {
    return T(1 / factorial);
  } else {
    return T(1 / factorial) + x * series<first + 1, T, terms - 1>(x, factorial * (first + 1));
  }
}

// exp(x), for an x that is not large. It is the same on every device.
template <class T>
JAXSPIKE_INLINE T exponential(T x) {
  using P = Precision<T>;
  constexpr T kLowest = T((1 - P::kBias) * kLn2), kLn2High = T(0.693145751953125);
  const T bounded = max(x, kLowest);
  // Adding so large a number rounds to a whole one, and leaves that in the lowest bits.
  constexpr T kShift = T(1.5 / P::kEpsilon + P::kBias);
  union {
    T value;
    typename P::Bits bits;
  } power{bounded * T(1 / kLn2) + kShift};
  const T doublings = power.value - kShift;
  const T rest = bounded - doublings * kLn2High - doublings * T(1.4286068203094173e-6);
  power.bits <<= P::kMantissa;
  return x < kLowest ? T(0) : power.value * (1 + rest * series<1>(rest));
}

template <class T>
struct Leak {
  T membrane, synapse;  // a and b, per ms

  // A bound on the share of the way to its current that the voltage goes within `age`.
  T rise(T age) const { return min(membrane * age, T(1)); }
};

template <class T>
struct Trace {
  T current, voltage;

  // No less than the voltage at any time within `age`.
  T ceiling(Leak<T> leak, T age) const {
    return voltage + max(max(current, T(0)) - voltage, T(0)) * leak.rise(age);
  }

  T slope(Leak<T> leak) const { return leak.membrane * (current - voltage); }

  // A number c for which V'(t) ≤ V'(0) + c·t. Only a falling voltage or a negative current bends
  // V upward, so c is zero for a rising PSP.
  T convexity(Leak<T> leak) const {
    return leak.membrane * (max(-slope(leak), T(0)) + leak.synapse * max(-current, T(0)));
  }
};

// The derivatives of the loss by a trace, A by its current and B by its voltage. The other three
// are theirs by the rates.
template <class T>
struct Adjoint {
  T current, voltage, current_by_a, voltage_by_a, current_by_b;
};

// The linear map that takes a trace through a time in which nothing arrives. The compiler drops
// the derivatives wherever they are not read.
template <class T>
struct Decay {
  T age, current, voltage, transfer;  // t, exp(-b·t), exp(-a·t) and K(t)
  T transfer_by_a, transfer_by_b;

  // Where the rates are close, the difference in K cancels. There, with x = (a - b)·t,
  //
  //     K = a·t·exp(-a·t)·(1 + x/2! + x²/3! + ...)
  static JAXSPIKE_INLINE Decay over(Leak<T> leak, T age) {
    const T a = leak.membrane, gap = a - leak.synapse, x = gap * age;
    const T current = exponential(-leak.synapse * age), voltage = exponential(-a * age);
    const bool is_close = max(x, -x) < T(kLn2 / 2);
    const T small = is_close ? x : T(0), inverse_gap = 1 / (is_close ? T(1) : gap);
    const T tail = series<2>(small), whole = 1 + small * tail;
    const T built = is_close ? age * voltage * whole : (current - voltage) * inverse_gap;
    const T by_b =
        is_close ? age * age * voltage * (tail - whole) : (built - age * current) * inverse_gap;
    // To add to both rates is to multiply K/a by an exponential.
    return {age, current, voltage, a * built, built - a * (age * built + by_b), a * by_b};
  }

  static Decay none() { return {0, 1, 1, 0, 0, 0}; }

  template <class U>
  JAXSPIKE_INLINE Trace<U> forward(Trace<U> x) const {
    return {current * x.current, voltage * x.voltage + transfer * x.current};
  }

  JAXSPIKE_INLINE Adjoint<T> backward(Adjoint<T> x) const {
    return {current * x.current + transfer * x.voltage, voltage * x.voltage,
            current * x.current_by_a + transfer * x.voltage_by_a + transfer_by_a * x.voltage,
            voltage * (x.voltage_by_a - age * x.voltage),
            current * (x.current_by_b - age * x.current) + transfer_by_b * x.voltage};
  }
};

// `time + lag`, but later than `time` even when rounded to a T; see `../../clock.py`.
template <class T>
double after(double time, double lag) {
  return time + max(lag, Precision<T>::kEpsilon * (0.55 * max(time, -time) + 32));
}

}  // namespace jaxspike
