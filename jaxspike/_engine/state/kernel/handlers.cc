// What XLA calls. This is the library that is built when jaxspike is installed.
#ifdef __linux__
#include <sys/mman.h>
#endif

#include "failure.h"
#include "on_cpu.h"
#include "on_gpu.h"
#include "xla/ffi/api/ffi.h"

namespace jaxspike {
namespace {

namespace ffi = xla::ffi;

Request read(ffi::RemainingArgs arguments, ffi::RemainingRets results,
             ffi::Span<const int> numbers) {
  std::vector<void*> arrays;
  const auto append = [&](ffi::AnyBuffer x) {
    arrays.push_back(x.element_count() ? x.untyped_data() : nullptr);
  };
  for (size_t i = 0; i < arguments.size(); ++i) append(*arguments.get<ffi::AnyBuffer>(i));
  for (size_t i = 0; i < results.size(); ++i) append(**results.get<ffi::AnyBuffer>(i));
  return {numbers.begin(), Size(arguments.get<ffi::AnyBuffer>(0)->element_count()), arrays};
}

// XLA's large buffers are fresh memory at every call, and small pages would fault for a fifth of
// the time.
void ask_for_huge_pages([[maybe_unused]] ffi::RemainingRets results) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kPage = 4096, kHugePage = 2 << 20;
  for (size_t i = 0; i < results.size(); ++i) {
    const ffi::AnyBuffer buffer = **results.get<ffi::AnyBuffer>(i);
    const uintptr_t start = reinterpret_cast<uintptr_t>(buffer.untyped_data()) / kPage * kPage;
    if (buffer.size_bytes() >= kHugePage)
      madvise(reinterpret_cast<void*>(start), buffer.size_bytes(), MADV_HUGEPAGE);
  }
#endif
}

// The caller's thread is the first worker.
ffi::Future start(const Job& job, ffi::ThreadPool& pool) {
  ffi::CountDownPromise unfinished(max(job.workers, 1));
  ffi::Future done(unfinished);
  for (int worker = 1; worker < job.workers; ++worker) {
    pool.Schedule([=]() mutable {
      job.work(worker);
      unfinished.CountDown();
    });
  }
  if (job.workers) job.work(0);
  unfinished.CountDown();
  return done;
}

int threads_of(const ffi::ThreadPool& pool) { return max(int(pool.num_threads()), 1); }

ffi::Future on_cpu(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets results,
                   ffi::Span<const int> numbers) {
  ask_for_huge_pages(results);
  try {
    return start(job_on_cpu(read(arguments, results, numbers), threads_of(pool)), pool);
  } catch (const std::bad_alloc&) {
    ffi::Promise promise;
    ffi::Future failed(promise);
    promise.SetError(ffi::Error::Internal("out of memory: lower max_spikes"));
    return failed;
  }
}

Driver drivers[6];  // by `Request::pass`

// The scratch memory is the last result, so that XLA plans it with the program's other buffers.
ffi::Error on_gpu(void* stream, ffi::RemainingArgs arguments, ffi::RemainingRets results,
                  ffi::Span<const int> numbers) {
  const Request request = read(arguments, results, numbers);
  const Driver& driver = drivers[request.pass()];
  if (!driver.launch) return ffi::Error::Internal("the LIF kernel was lowered without a GPU");
  const ffi::AnyBuffer scratch = **results.get<ffi::AnyBuffer>(results.size() - 1);
  const int error =
      run_on_gpu(request, driver, stream, scratch.untyped_data(), scratch.size_bytes());
  if (!error) return ffi::Error::Success();
  return ffi::Error::Internal("the LIF kernel was not launched: CUDA error " +
                              std::to_string(error));
}

// A stable `argsort` of spike times, which XLA's CPU backend does many times slower.
template <class T>
void order_row(const T* times, int* order, int count) {
  int* next = order;
  for (int i = 0; i < count; ++i) {
    if (times[i] < never()) *next++ = i;
  }
  sort(order, int(next - order),
       [=](int a, int b) { return times[a] != times[b] ? times[a] < times[b] : a < b; });
  for (int i = 0; i < count; ++i) {
    if (!(times[i] < never())) *next++ = i;
  }
}

ffi::Error order(ffi::AnyBuffer times, ffi::ResultBuffer<ffi::S32> result) {
  const int count = int(times.dimensions().back());
  for (size_t row = 0; row < times.element_count(); row += count) {
    if (times.element_type() == ffi::F64) {
      order_row(times.typed_data<double>() + row, result->typed_data() + row, count);
    } else {
      order_row(times.typed_data<float>() + row, result->typed_data() + row, count);
    }
  }
  return ffi::Error::Success();
}

using Numbers = ffi::Buffer<ffi::S32>;

ffi::Error fail(Numbers numbers, ffi::Result<Numbers>, std::string_view texts) {
  const Failure failure{numbers.typed_data()[0], numbers.typed_data()[1]};
  return {ffi::ErrorCode::kAborted, failure.message(texts)};
}

ffi::Error fail_from_gpu(void* stream, Numbers numbers, ffi::Result<Numbers>,
                         std::string_view texts) {
  Failure failure;
  if (!failure.fetch(numbers.typed_data(), stream))
    return ffi::Error::Internal("a run failed: give throw=False, and read run.status");
  return {ffi::ErrorCode::kAborted, failure.message(texts)};
}

template <class Binding>
auto with_failure(Binding binding) {
  return std::move(binding)
      .template Arg<Numbers>()
      .template Ret<Numbers>()
      .template Attr<std::string_view>("texts");
}

template <class Binding>
auto with_request(Binding binding) {
  return std::move(binding).RemainingArgs().RemainingRets().template Attr<ffi::Span<const int>>(
      "numbers");
}

}  // namespace

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(lif_on_cpu, on_cpu,
                              with_request(ffi::Ffi::Bind().Ctx<ffi::ThreadPool>()));
XLA_FFI_DEFINE_HANDLER_SYMBOL(lif_on_gpu, on_gpu,
                              with_request(ffi::Ffi::Bind().Ctx<ffi::PlatformStream<void*>>()));
XLA_FFI_DEFINE_HANDLER_SYMBOL(order_on_cpu, order,
                              ffi::Ffi::Bind().Arg<ffi::AnyBuffer>().Ret<ffi::Buffer<ffi::S32>>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(fail_on_cpu, fail, with_failure(ffi::Ffi::Bind()));
XLA_FFI_DEFINE_HANDLER_SYMBOL(fail_on_gpu, fail_from_gpu,
                              with_failure(ffi::Ffi::Bind().Ctx<ffi::PlatformStream<void*>>()));

extern "C" Size bytes_of_block(const int* numbers) { return scratch_bytes({numbers, 0, {}}); }

extern "C" void use_driver(int pass, const Driver* driver) { drivers[pass] = *driver; }

// Whether this CPU can run the library's other build.
extern "C" int has_avx2() {
#ifdef __x86_64__
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return 0;
#endif
}

#pragma GCC visibility pop

}  // namespace jaxspike
