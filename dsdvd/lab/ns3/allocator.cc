// ns-3 makes and frees dozens of small objects for each radio that hears a frame. The program has
// one thread, so a free list for each size is enough, and much cheaper than malloc.

#include <cstdlib>
#include <new>

namespace {

struct alignas(16) Header {
  Header* next;
  size_t units;
};

constexpr size_t POOLED_UNITS = 64;
Header* free_lists[POOLED_UNITS];

}  // namespace

void* operator new(size_t size) {
  size_t units = 1 + (size + sizeof(Header) - 1) / sizeof(Header);
  Header* block = units < POOLED_UNITS ? free_lists[units] : nullptr;
  if (block) {
    free_lists[units] = block->next;
  } else {
    block = static_cast<Header*>(malloc(units * sizeof(Header)));
    if (!block) throw std::bad_alloc();
    block->units = units;
  }
  return block + 1;
}

void operator delete(void* memory) noexcept {
  if (!memory) return;
  Header* block = static_cast<Header*>(memory) - 1;
  if (block->units >= POOLED_UNITS) return free(block);
  block->next = free_lists[block->units];
  free_lists[block->units] = block;
}

void operator delete(void* memory, size_t) noexcept { operator delete(memory); }
