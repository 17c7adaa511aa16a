// The course of one trace and of its adjoint while nothing arrives. `../traces.py` derives it:
//
//     I(t) = exp(-b·t)·I(0)        V(t) = exp(-a·t)·V(0) + K(t)·I(0)
//
// Only `over_any` branches, and nothing calls a library, so loops over neurons can be vectorised.
#pragma once

#include "warp.h"

namespace jaxspike {

// Infinity, for which NVRTC has no constant.
inline double never() {
  const union {
    unsigned long long bits;
    double value;
  } infinity{0x7FFull << 52};
  return infinity.value;
}

template <class T>
struct Precision;

template <>
struct Precision<float> {
  using Bits = unsigned;
  static constexpr int kMantissa = 23, kBias = 127, kTerms = 7;
  static constexpr double kEpsilon = 0x1p-23, kLastStep = 1e-4;
};

template <>
struct Precision<double> {
  using Bits = unsigned long long;
  static constexpr int kMantissa = 52, kBias = 1023, kTerms = 13;
  static constexpr double kEpsilon = 0x1p-52, kLastStep = 1e-8;
};

// The share of a threshold by which a slab's sums may differ from a walk's.
template <class T>
constexpr double kRounding = 64 * Precision<T>::kEpsilon;

constexpr double kLn2 = 0.6931471805599453, kShort = kLn2 / 2;

constexpr double factorial(int n) { return n > 1 ? n * factorial(n - 1) : 1; }

// 1/first! + square/(first + 2)! + square²/(first + 4)! + ...
template <int first, int terms, class T>
JAXSPIKE_INLINE T every_other_term(T square) {
  constexpr T kFirst = T(1 / factorial(first));
  if constexpr (terms > 1) return kFirst + square * every_other_term<first + 2, terms - 1>(square);
  return kFirst;
}

// 1/first! + x/(first + 1)! + x²/(first + 2)! + ..., to rounding error for |x| up to `kShort`. A
// processor works on its two halves at once.
template <int first, class T>
JAXSPIKE_INLINE T series(T x) {
  constexpr int kHalf = Precision<T>::kTerms / 2;
  return every_other_term<first, kHalf + 1>(x * x) + x * every_other_term<first + 1, kHalf>(x * x);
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
  T membrane, synapse, gain;  // a, b and g, per ms; a is g, or zero if the membrane has no leak

  T fastest() const { return max(membrane, synapse); }
  T if_leaky(T value) const { return membrane > 0 ? value : T(0); }

  // Within `age`, the voltage rises by no more than its first slope would take it in this time.
  T rise(T age) const { return min(age, 1 / membrane); }
};

template <class T>
struct Trace {
  T current, voltage;

  // No less than the voltage at any time within `age`.
  T ceiling(Leak<T> leak, T age) const {
    return voltage + max(Trace{max(current, T(0)), voltage}.slope(leak), T(0)) * leak.rise(age);
  }

  template <class U>
  Trace operator+(Trace<U> jump) const {
    return {current + jump.current, voltage + jump.voltage};
  }

  T slope(Leak<T> leak) const { return leak.gain * current - leak.membrane * voltage; }

  // A number c for which V'(t) ≤ V'(0) + c·t. Only a falling voltage or a negative current bends
  // V upward, so c is zero for a rising PSP.
  T convexity(Leak<T> leak) const {
    return leak.membrane * max(-slope(leak), T(0)) + leak.gain * leak.synapse * max(-current, T(0));
  }
};

// The derivatives of the loss by a trace, A by its current and B by its voltage. The other three
// are theirs by the rates. Those by a are by g, with which any leak goes.
template <class T>
struct Adjoint {
  T current, voltage, current_by_a, voltage_by_a, current_by_b;
};

// The linear map that takes a trace through a time in which nothing arrives. The compiler drops
// the derivatives wherever they are not read.
template <class T>
struct Decay {
  T age, current, voltage, transfer;       // t, exp(-b·t), exp(-a·t) and K(t)
  T leaked, transfer_by_a, transfer_by_b;  // the first is t, or zero without a leak

  static JAXSPIKE_INLINE Decay over(Leak<T> leak, T age) {
    const T current = exponential(-leak.synapse * age), voltage = exponential(-leak.membrane * age);
    const T gap = leak.membrane - leak.synapse;
    const bool is_close = fabs(gap * age) < T(kShort);
    const Response near = by_series(is_close ? gap : T(0), age, voltage);
    const T inverse_gap = 1 / (is_close ? T(1) : gap), far = (current - voltage) * inverse_gap;
    const T far_by_b = (far - age * current) * inverse_gap;
    return of(leak, age, current, voltage,
              {is_close ? near.value : far, is_close ? near.by_b : far_by_b});
  }

  // The same in half the time, if the age times the faster rate is under `kShort`.
  static JAXSPIKE_INLINE Decay over_short(Leak<T> leak, T age) {
    const T x = -leak.synapse * age, y = -leak.membrane * age, voltage = 1 + y * series<1>(y);
    return of(leak, age, 1 + x * series<1>(x), voltage,
              by_series(leak.membrane - leak.synapse, age, voltage));
  }

  // Whichever of the two suits the age.
  static JAXSPIKE_INLINE Decay over_any(Leak<T> leak, T age) {
    return fabs(age) * leak.fastest() < T(kShort) ? over_short(leak, age) : over(leak, age);
  }

  static Decay none() { return {0, 1, 1, 0, 0, 0, 0}; }

  // The decay of a unit weight, which formulas take for a current. A delta synapse has none, and
  // its K(t) is exp(-a·t).
  JAXSPIKE_INLINE Decay of_weight(T delta) const {  // one or zero; GCC would not vectorise a choice
    const T rest = 1 - delta;
    return {age,
            rest * current,
            voltage,
            rest * transfer + delta * voltage,
            leaked,
            rest * transfer_by_a - delta * leaked * voltage,
            rest * transfer_by_b};
  }

  template <class U>
  JAXSPIKE_INLINE Trace<U> forward(Trace<U> x) const {
    return {current * x.current, voltage * x.voltage + transfer * x.current};
  }

  JAXSPIKE_INLINE Adjoint<T> backward(Adjoint<T> x) const {
    return {current * x.current + transfer * x.voltage, voltage * x.voltage,
            current * x.current_by_a + transfer * x.voltage_by_a + transfer_by_a * x.voltage,
            voltage * (x.voltage_by_a - leaked * x.voltage),
            current * (x.current_by_b - age * x.current) + transfer_by_b * x.voltage};
  }

 private:
  struct Response {
    T value, by_b;  // K/g, and its derivative
  };

  // Where the rates are close, the difference in K cancels. There, with x = (a - b)·t,
  //
  //     K = g·t·exp(-a·t)·(1 + x/2! + x²/3! + ...)
  static JAXSPIKE_INLINE Response by_series(T gap, T age, T voltage) {
    const T x = gap * age, whole = series<1>(x);
    return {age * voltage * whole, age * (age * voltage) * (series<2>(x) - whole)};
  }

  // To add to both rates is to multiply K/g by an exponential, which gives the derivative by a.
  static JAXSPIKE_INLINE Decay of(Leak<T> leak, T age, T current, T voltage, Response k) {
    const T by_a = k.value - leak.membrane * (age * k.value + k.by_b), g = leak.gain;
    return {age, current, voltage, g * k.value, leak.if_leaky(age), by_a, g * k.by_b};
  }
};

// `time + lag`, but later than `time` even when rounded to a T; see `../../clock.py`.
template <class T>
double after(double time, double lag, double epsilon = Precision<T>::kEpsilon) {
  return time + max(lag, epsilon * (0.55 * fabs(time) + 32));
}

// The double that is `steps` places further from zero.
inline double stepped(double value, long long steps) {
  union {
    double value;
    long long bits;
  } x{value};
  x.bits += steps;
  return x.value;
}

inline long long steps_between(double from, double to) {
  const union {
    double value;
    long long bits;
  } a{from}, b{to};
  return b.bits - a.bits;
}

}  // namespace jaxspike
