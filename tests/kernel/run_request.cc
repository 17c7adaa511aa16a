// Runs one request of the LIF kernel outside XLA, so that a sanitizer can watch it.
//
//     run_request FOLDER THREADS
//
// FOLDER has a file `numbers`, and files `0`, `1`, ... for the arguments and the results, which are
// rewritten. With -DEMULATED the CUDA flavour runs, in blocks of at most THREADS fibers.
// Otherwise the CPU's flavour runs on that many workers.
#include <cstring>
#include <filesystem>
#include <fstream>
#include <iterator>
#include <thread>
#include <vector>

#ifdef EMULATED
#include "cuda_on_fibers.h"
// In this order: the first picks the flavour.
#include "entry.cu"
#include "on_gpu.h"
#else
#include "on_cpu.h"
#endif

using namespace jaxspike;

namespace {

int thread_limit;

#ifdef EMULATED

// Stands for `cuLaunchKernel`.
template <class Pass>
int launch(void*, unsigned blocks, unsigned, unsigned, unsigned threads, unsigned, unsigned,
           unsigned, void*, void** arguments, void**) {
  run_grid(int(blocks), min(int(threads), thread_limit), [=] {
    run_block<Pass>(*static_cast<typename Pass::Call*>(arguments[0]),
                    *static_cast<char**>(arguments[1]), *static_cast<Size*>(arguments[2]));
  });
  return 0;
}

int fill(void* array, unsigned char byte, size_t count, void*) {
  std::memset(array, byte, count);
  return 0;
}

int run(const Request& request) {
  const Driver driver = visit_pass(request, [](auto pass, auto) {
    return Driver{launch<typename decltype(pass)::Type>, fill, nullptr};
  });
  const Size bytes = 2 * scratch_bytes(request);  // so each of two blocks takes several trials
  void* scratch = std::aligned_alloc(Arena::kAlignment, bytes);
  std::memset(scratch, 0xFF, bytes);  // a GPU's memory is not cleared
  const int error = run_on_gpu(request, driver, nullptr, scratch, bytes);
  std::free(scratch);
  return error;
}

#else

int run(const Request& request) {
  const Job job = job_on_cpu(request, thread_limit);
  std::vector<std::jthread> workers;
  for (int worker = 0; worker < job.workers; ++worker) workers.emplace_back(job.work, worker);
  return 0;
}

#endif

std::vector<char> read_file(const std::filesystem::path& path) {
  std::vector<char> bytes(std::filesystem::file_size(path));
  std::ifstream(path, std::ios::binary).read(bytes.data(), std::ssize(bytes));
  return bytes;
}

}  // namespace

int main(int, char** arguments) {
  const std::filesystem::path folder = arguments[1];
  thread_limit = std::stoi(arguments[2]);
  const auto path_of = [&](size_t index) { return folder / std::to_string(index); };
  std::vector<std::vector<char>> arrays;
  std::vector<void*> pointers;
  while (std::filesystem::exists(path_of(arrays.size()))) {
    arrays.push_back(read_file(path_of(arrays.size())));
    pointers.push_back(arrays.back().empty() ? nullptr : arrays.back().data());
  }
  const std::vector<char> bytes = read_file(folder / "numbers");
  const int* numbers = reinterpret_cast<const int*>(bytes.data());
  const Size elements = std::ssize(arrays[0]) / (numbers[1] ? 8 : 4);
  if (const int error = run(Request(numbers, elements, pointers))) return error;
  for (size_t index = 0; index < arrays.size(); ++index) {
    std::ofstream(path_of(index), std::ios::binary)
        .write(arrays[index].data(), std::ssize(arrays[index]));
  }
}
